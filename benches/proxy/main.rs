//! What the data planes take and carry. `docs/performance.md` has the method.
//!
//! Arguments choose among the parts: `cargo bench --bench proxy -- direct tls`.

mod direct;
mod flood;
#[path = "../measure/mod.rs"]
mod measure;
mod memory;
mod network;
mod speed;
#[path = "../../tests/suite/support/mod.rs"]
mod support;
mod tls;
mod traffic;
mod turns;

use std::process::{Command, ExitCode};

use self::measure::Targets;
use self::support::pod::{in_namespaces, program};

type Part = fn(&mut Targets);

/// `flood` is last, since it leaves closed connections behind for minutes.
const PARTS: [(&str, Part); 5] = [
    ("memory", memory::measure),
    ("speed", speed::measure),
    ("tls", tls::measure),
    ("direct", direct::measure),
    ("flood", flood::measure),
];

fn measure(chosen: &[String]) -> ExitCode {
    let version = Command::new(program("haproxy")).arg("-v").output().unwrap().stdout;
    let version = String::from_utf8_lossy(&version);
    println!("The targets are for HAProxy 3.2. This is {}", version.lines().next().unwrap());
    network::set_up();
    traffic::start_backend();
    let mut targets = Targets::default();
    for (name, part) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            network::use_congestion_control("cubic");
            part(&mut targets);
        }
    }
    targets.finish()
}

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let chosen: Vec<String> = std::env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    let names = PARTS.map(|(name, _)| name);
    if let Some(unknown) = chosen.iter().find(|it| !names.contains(&it.as_str())) {
        eprintln!("there is no part {unknown:?}: expected one of {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    let Some(mut again) = in_namespaces() else { return measure(&chosen) };
    let status = again.args(chosen).status().unwrap();
    if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
