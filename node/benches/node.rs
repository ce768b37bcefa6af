//! What `svclb-node` costs and how fast it acts, on the three nodes of the tests.

#[allow(dead_code, unused_imports)]
#[path = "../tests/lan/support/mod.rs"]
mod support;

use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{env, fs};

use serde_json::json;

use self::support::objects::{backends, direct, local, policy};
use self::support::*;

const SERVICES: u8 = 200;
const REST: Duration = Duration::from_secs(60);
const RUNS: u8 = 5;

struct Figure {
    what: &'static str,
    unit: &'static str,
    value: f64,
    target: f64,
}

fn main() -> ExitCode {
    let Some(api) = inside() else {
        let is_met = this_program_inside().status().unwrap().success();
        return ExitCode::from(u8::from(!is_met));
    };
    let program = env::var("SVCLB_NODE").expect("run make bench, which names the static program");
    let size = fs::metadata(program).unwrap().len() as f64 / 1e6;
    api.put(policy(json!({"addressPool": ["192.0.2.32-192.0.2.254"]})));
    let nodes = &cluster::<3>(&api);
    let mut figures = vec![Figure { what: "The program", unit: "MB", value: size, target: 8.0 }];
    figures.extend(at_rest(&api, nodes));
    figures.extend(in_motion(&api, nodes));
    for Figure { what, unit, value, target } in &figures {
        let verdict = if value <= target { "" } else { "  MISSED" };
        println!("{what:52} {value:6.2} {unit:2} (target {target}){verdict}");
    }
    ExitCode::from(u8::from(figures.iter().any(|it| it.value > it.target)))
}

/// The first node has every backend, and so every address.
fn at_rest(api: &Api, nodes: &[Node]) -> [Figure; 2] {
    for index in 0..SERVICES {
        let (name, address) = (format!("web{index}"), Ipv4Addr::new(192, 0, 2, 32 + index));
        api.put(local(&name, &[&address.to_string()]));
        api.put_all(backends(&name, &[1]));
    }
    eventually("it holds them", || {
        api.report("node1").unwrap().held.len() == usize::from(SERVICES)
    });
    sleep(Duration::from_secs(15));
    let process = format!("/proc/{}", nodes[0].run("cat /run/main").trim());
    let before = cpu_seconds(&process);
    sleep(REST);
    let cpu = (cpu_seconds(&process) - before) / REST.as_secs_f64() * 100.0;
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    let anonymous = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    let memory = anonymous.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6;
    [
        Figure {
            what: "Anonymous memory with 200 Local Services",
            unit: "MB",
            value: memory,
            target: 5.0,
        },
        Figure { what: "Of one core, at rest with those", unit: "%", value: cpu, target: 0.5 },
    ]
}

/// Its threads', and those of the programs that it has run.
fn cpu_seconds(process: &str) -> f64 {
    let field = |text: String, index| text.split(' ').nth(index).unwrap().parse::<f64>().unwrap();
    let threads = fs::read_dir(format!("{process}/task")).unwrap().map(|task| {
        field(fs::read_to_string(task.unwrap().path().join("schedstat")).unwrap(), 0) / 1e9
    });
    let children =
        [15, 16].map(|it| field(fs::read_to_string(format!("{process}/stat")).unwrap(), it));
    threads.sum::<f64>() + children.iter().sum::<f64>() / 100.0
}

/// The slowest of several runs, beside the Services of [`at_rest`].
fn in_motion(api: &Api, nodes: &[Node]) -> Vec<Figure> {
    let mut figures = [
        ("A new Service answers", 1.0),
        ("A Local address follows its backend", 2.0),
        ("The holder is cut off, and another serves", 2.0),
        ("The partition heals, and there is one holder", 3.0),
        ("A flushed table is back", 5.0),
    ]
    .map(|(what, target)| Figure { what, unit: "s", value: 0.0, target });
    for run in 0..RUNS {
        let (name, address) = (format!("run{run}"), format!("192.0.2.24{run}"));
        let serves = |number: u8| {
            let connection = Connection::open(&address, 80, Duration::from_millis(50));
            connection
                .and_then(|mut it| it.ask())
                .is_ok_and(|who| who.ends_with(&number.to_string()))
        };
        let mut figures = figures.iter_mut();
        let mut time = |act: &dyn Fn(), is_done: &dyn Fn() -> bool| {
            let (figure, start) = (figures.next().unwrap(), Instant::now());
            act();
            eventually(figure.what, is_done);
            figure.value = figure.value.max(start.elapsed().as_secs_f64());
            sleep(Duration::from_secs(2));
        };
        api.put_all(backends(&name, &[2]));
        time(&|| api.put(local(&name, &[&address])), &|| serves(2));
        time(&|| api.put_all(backends(&name, &[3])), &|| serves(3));
        api.put(direct(&name, &[&address]));
        sleep(Duration::from_secs(1));
        time(&|| nodes[2].set_partitioned(true), &|| serves(1) || serves(2));
        time(&|| nodes[2].set_partitioned(false), &|| holders(nodes, &address).len() == 1);
        let has_table = || nodes[0].run("nft list tables").contains("svclb_node");
        time(&|| drop(nodes[0].run("nft delete table inet svclb_node")), &has_table);
    }
    figures.into()
}
