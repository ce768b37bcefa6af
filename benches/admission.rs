//! Admission on the host that makes a fresh instance per request, against two yardsticks.
//! `docs/performance.md` has the method.

mod measure;
#[path = "../tests/suite/support/mod.rs"]
mod support;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use svclb_harness::host::{Guest, Linked, Lookups, Module, Objects, Policy};

use self::measure::{Targets, median};
use self::support::{applied, created, merged, recorded, request, service};

fn rival(name: &str) -> Arc<Module> {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(name);
    Arc::new(Module::load(&path).expect("run make bench"))
}

/// The accept-all module, and then our answer for free: what the host alone spends on our patch.
struct Floor(Arc<Module>, Vec<u8>);

impl Guest for Floor {
    fn call(
        &self,
        operation: &str,
        payload: &[u8],
        lookups: Arc<dyn Lookups>,
    ) -> anyhow::Result<Vec<u8>> {
        let answer = self.0.call(operation, payload, lookups)?;
        Ok(if operation == "validate" { self.1.clone() } else { answer })
    }
}

fn with_defaults(guest: Arc<dyn Guest>) -> Policy {
    Policy::new(guest, json!({})).unwrap()
}

/// Median microseconds. The cases take turns in a shuffled order, so that noise and cold caches
/// fall on all alike.
fn time<const N: usize>(
    rounds: usize,
    cases: [(&Policy, &Value); N],
    cluster: &Arc<dyn Lookups>,
) -> [f64; N] {
    let mut samples = [(); N].map(|()| Vec::new());
    for round in 0..rounds {
        let mut order: [usize; N] = std::array::from_fn(|index| index);
        order.sort_by_key(|index| {
            BuildHasherDefault::<DefaultHasher>::new().hash_one((round, *index))
        });
        for index in order {
            let (policy, request) = cases[index];
            let start = Instant::now();
            let response = policy.review(request, cluster.clone());
            samples[index].push(start.elapsed().as_secs_f64() * 1e6);
            assert!(response.allowed, "{}", response.message());
        }
    }
    samples.map(median)
}

fn with_ports(count: u16) -> Value {
    let ports: Vec<Value> = (0..count).map(|index| json!({"port": 2000 + index})).collect();
    request(&applied(&service(json!({"spec": {"ports": ports}})), None), None)
}

/// The least memory, to a wasm page, in which the module answers.
fn memory_needed(module: &[u8], request: &Value, cluster: &Arc<dyn Lookups>) -> u64 {
    let answers = |pages: &u64| {
        let policy = Policy::new(
            Arc::new(Module::with_memory_limit(module, pages << 16).unwrap()),
            json!({}),
        );
        policy.is_ok_and(|policy| policy.review(request, cluster.clone()).allowed)
    };
    let pages: Vec<u64> = (32..4096).step_by(8).collect();
    pages[pages.partition_point(|pages| !answers(pages))] << 16
}

fn main() -> ExitCode {
    let mut targets = Targets::default();
    // A second copy, or the floor would warm the caches for its yardstick.
    let accept_all = rival("accept-all.wasm");
    let [accept, typed, ours] =
        [rival("accept-all.wasm"), rival("typed-baseline.wasm"), support::module()]
            .map(|it| with_defaults(it));
    let module = std::fs::read(support::path("annotated-policy.wasm")).unwrap();
    targets.at_most("annotated module, bytes", module.len() as f64, 400_000.0);

    let web = recorded("service-update-to-local")["oldObject"].take();
    let cluster: Arc<dyn Lookups> = Arc::new(Objects(vec![web.clone()]));
    println!("\n{:36}{:>8}{:>8}{:>8}{:>8}", "median µs", "accept", "typed", "ours", "floor");
    let row = |name: &str, request: &Value| {
        let payload = json!({"request": request}).to_string();
        let answer = Linked.call("validate", payload.as_bytes(), cluster.clone()).unwrap();
        let floor = with_defaults(Arc::new(Floor(accept_all.clone(), answer)));
        let [accept, typed, ours, floor] =
            time(3000, [&accept, &typed, &ours, &floor].map(|it| (it, request)), &cluster);
        println!("{name:36}{accept:8.0}{typed:8.0}{ours:8.0}{floor:8.0}");
        (name.to_owned(), (ours - accept) / (typed - accept))
    };
    let stored = created(&json!({}), &web);
    let mut status = recorded("service-status-first");
    row("service-status-first", &status);
    status["object"] = support::admit_request(&json!({}), &status, None).0;
    row("the same, with our labels in place", &status);
    let own = [
        row("daemonset-create-cluster", &recorded("daemonset-create-cluster")),
        row("daemonset-update-reapply", &recorded("daemonset-update-reapply")),
        row(
            "a re-apply over our own output",
            &request(&applied(&web, Some(&stored)), Some(&stored)),
        ),
    ];
    let rename = json!({"name": "fluent-bit", "object": {"metadata": {"name": "fluent-bit"}}});
    row("another DaemonSet", &merged(recorded("daemonset-create-cluster"), rename));
    row("service-create-with-class", &recorded("service-create-with-class"));
    println!();
    for (name, share) in own {
        targets.at_most(&format!("{name}: share of the baseline's time"), share, 1.0);
    }

    let [few, many] = time(200, [(&ours, &with_ports(40)), (&ours, &with_ports(400))], &cluster);
    targets.at_most(
        &format!("40 to 400 ports ({few:.0} to {many:.0} µs): times the time"),
        many / few,
        12.0,
    );

    let create = recorded("daemonset-create-cluster");
    let pad = |padding: Value| merged(create.clone(), json!({"object": padding}));
    let variables: Vec<Value> =
        (0..100_000).map(|index| json!({"name": format!("V{index}"), "value": "x"})).collect();
    let mut sidecar = create.clone();
    sidecar["object"]["spec"]["template"]["spec"]["containers"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "sidecar", "env": variables}));
    for (name, request) in [
        ("an unknown field", pad(json!({"unknown": vec![0; 3 << 19]}))),
        ("100,000 variables", sidecar),
        ("5,600 ports", with_ports(5600)),
    ] {
        let size = request["object"].to_string().len() as f64;
        let needed = memory_needed(&module, &request, &cluster) as f64;
        targets.at_most(
            &format!("{:.1} MiB with {name}: times its size in memory", size / f64::from(1 << 20)),
            needed / size,
            16.0,
        );
    }
    targets.finish()
}
