//! One proxy container against a direct connection. `docs/performance.md` has the method.

mod measure;
#[path = "../tests/suite/support/mod.rs"]
mod support;

use std::io::{self, Read, Write};
use std::net::{Shutdown, UdpSocket};
use std::time::{Duration, Instant};

use serde_json::json;

use self::measure::{Targets, median};
use self::support::pod::{Container, reexecute};
use self::support::sockets::{connect, echo, round_trip, serve, udp_echo};

const CLIENT: &str = "198.51.100.2";

/// Shared pages count once, in equal parts.
fn anonymous_megabytes(container: &Container) -> f64 {
    let kilobytes = |text: &String| text.trim_end_matches(" kB").parse::<f64>().unwrap();
    container.proc_field("smaps_rollup", "Pss_Anon").iter().map(kilobytes).sum::<f64>() * 1024.0
        / 1e6
}

fn microseconds(rounds: usize, mut action: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        action();
        start.elapsed().as_secs_f64() * 1e6
    };
    median((0..rounds).map(time).collect())
}

fn gigabits_per_second(address: &str) -> f64 {
    let block = vec![0; 1 << 20];
    let send = || {
        let mut stream = connect(CLIENT, address).unwrap();
        (0..512).for_each(|_| stream.write_all(&block).unwrap());
        stream.shutdown(Shutdown::Write).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    };
    (512 * 8 * block.len()) as f64 / 1e3 / microseconds(5, send)
}

fn measure() {
    let ports = json!([{"port": 80}, {"port": 81}, {"port": 80, "protocol": "UDP"}]);
    let daemon_set =
        support::created(&json!({}), &support::service(json!({"spec": {"ports": ports}})));
    let [haproxy, nginx] =
        ["lb-tcp-80", "lb-udp-80"].map(|name| Container::start(&daemon_set, name));
    std::thread::sleep(Duration::from_secs(2));
    let mut targets = Targets::default();
    targets.at_most("idle HAProxy, MB of anonymous memory", anonymous_megabytes(&haproxy), 10.0);
    targets.at_most("idle nginx, MB of anonymous memory", anonymous_megabytes(&nginx), 10.0);

    let _bulk = Container::start(&daemon_set, "lb-tcp-81");
    let discard = |stream| {
        io::copy(&mut io::BufReader::with_capacity(1 << 20, stream), &mut io::sink()).map(drop)
    };
    let _backends = (echo("10.43.0.80:80"), serve("10.43.0.80:81", discard));
    udp_echo("10.43.0.80:80");
    println!(
        "\n{:8}{:>14}{:>20}{:>20}{:>20}",
        "", "TCP, Gbit/s", "TCP round trip, µs", "TCP connect, µs", "UDP round trip, µs"
    );
    for (name, host) in [("direct", "10.43.0.80"), ("proxy", "10.42.0.5")] {
        let address = format!("{host}:80");
        let mut stream = connect(CLIENT, &address).unwrap();
        let socket = UdpSocket::bind((CLIENT, 0)).unwrap();
        socket
            .connect(&address)
            .and_then(|()| socket.set_read_timeout(Some(Duration::from_secs(5))))
            .unwrap();
        println!(
            "{name:8}{:14.1}{:20.0}{:20.0}{:20.0}",
            gigabits_per_second(&format!("{host}:81")),
            microseconds(20_000, || assert!(round_trip(&mut stream))),
            microseconds(2000, || assert!(round_trip(&mut connect(CLIENT, &address).unwrap()))),
            microseconds(20_000, || assert_eq!(
                socket.send(b"ping").and_then(|_| socket.recv(&mut [0; 4])).unwrap(),
                4
            )),
        );
    }
    assert_eq!(targets.finish(), std::process::ExitCode::SUCCESS);
}

fn main() {
    print!("{}", reexecute(&[], measure).unwrap_or_default());
}
