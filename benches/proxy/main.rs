//! The proxy against klipper-lb's way of forwarding. `docs/performance.md` has the method.

#[path = "../measure/mod.rs"]
mod measure;
mod memory;
mod network;
#[path = "../../tests/suite/support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use self::measure::{Targets, median};
use self::network::{TO_KLIPPER, TO_PROXY, output, spawn};
use self::support::pod::{Container, in_namespaces};

const ROUNDS: usize = 7;
const SECONDS: u32 = 2;

const BACKEND: &str = "daemon off; pid /tmp/backend.pid; events { worker_connections 4096; }
    http { access_log off; client_body_temp_path /tmp; proxy_temp_path /tmp; fastcgi_temp_path /tmp;
    uwsgi_temp_path /tmp; scgi_temp_path /tmp; keepalive_requests 1000000;
    server { listen 80; location /keep { return 200 hello; }
    location /close { keepalive_timeout 0; return 200 hello; } } }";

fn iperf(address: &str, options: &str) -> Value {
    let arguments = format!("--client {address} --time {SECONDS} --json{options}");
    serde_json::from_str::<Value>(&output("client", "iperf3", &arguments)).unwrap()["end"].take()
}

fn gigabits(address: &str, options: &str) -> f64 {
    iperf(address, options)["sum_received"]["bits_per_second"].as_f64().unwrap() / 1e9
}

fn datagrams(address: &str) -> f64 {
    let end = iperf(address, " --udp --bitrate 0 --length 1200");
    end["sum_received"]["bits_per_second"].as_f64().unwrap() / (8.0 * 1200.0)
}

fn requests(address: &str, path: &str) -> f64 {
    let report = output("client", "wrk", &format!("-t1 -c32 -d{SECONDS}s http://{address}/{path}"));
    assert!(!report.contains("Non-2xx"), "{report}");
    report
        .lines()
        .find_map(|line| line.strip_prefix("Requests/sec:"))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

/// The two take turns, so that the machine's moods fall on both. Gives the median of the ratios.
fn compare(what: &str, measure: impl Fn(&str) -> f64) -> f64 {
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(|_| [TO_KLIPPER, TO_PROXY].map(&measure)).collect();
    let of = |figure: fn(&[f64; 2]) -> f64| median(rounds.iter().map(figure).collect());
    let ratio = of(|[klipper, proxy]| proxy / klipper);
    println!("{what:36}{:12.1}{:12.1}{ratio:8.2}", of(|it| it[0]), of(|it| it[1]));
    ratio
}

fn speed(targets: &mut Targets) {
    let ports = json!([{"port": 80}, {"port": 5201}, {"port": 5201, "protocol": "UDP"}]);
    let daemon_set =
        support::created(&json!({}), &support::service(json!({"spec": {"ports": ports}})));
    let _pod = Container::start_all(&daemon_set);
    std::fs::write("/tmp/backend.conf", BACKEND).unwrap();
    let _backends = [
        spawn("backend", "nginx", "-e stderr -c /tmp/backend.conf"),
        spawn("backend", "iperf3", "--server"),
    ];
    sleep(Duration::from_secs(1));

    println!("\n{:36}{:>12}{:>12}{:>8}", "median", "klipper-lb", "proxy", "ratio");
    type Row = (&'static str, Option<f64>, fn(&str) -> f64);
    let rows: [Row; 5] = [
        ("one TCP stream in, Gbit/s", Some(0.8), |to| gigabits(to, "")),
        ("one TCP stream out, Gbit/s", Some(0.8), |to| gigabits(to, " --reverse")),
        ("requests a second, kept alive", Some(0.68), |to| requests(to, "keep")),
        ("new connections a second", Some(0.88), |to| requests(to, "close")),
        ("UDP datagrams a second", None, datagrams),
    ];
    let ratios = rows.map(|(what, least, measure)| (what, least, compare(what, measure)));
    println!();
    for (what, least, ratio) in ratios {
        least
            .into_iter()
            .for_each(|least| targets.at_least(&format!("{what}, of klipper-lb's"), ratio, least));
    }
}

fn measure() -> ExitCode {
    network::set_up();
    let mut targets = Targets::default();
    for (tcp, udp, limit) in
        [(2, 0, 16.0), (1, 1, 16.0), (20, 0, 20.0), (10, 10, 20.0), (100, 0, 35.0), (50, 50, 35.0)]
    {
        let what = format!("an idle pod of {tcp} TCP and {udp} UDP ports, MB");
        targets.at_most(&what, memory::idle_pod(tcp, udp), limit);
    }
    speed(&mut targets);
    targets.finish()
}

fn main() -> ExitCode {
    let Some(mut again) = in_namespaces() else { return measure() };
    if again.status().unwrap().success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
