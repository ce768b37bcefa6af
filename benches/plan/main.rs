//! `svclb plan` and `svclb verify` on large clusters. `docs/performance.md` has the method.

#[path = "../measure/mod.rs"]
mod measure;
#[path = "../../tests/suite/support/mod.rs"]
mod support;
mod verify;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use self::measure::Targets;
use self::support::plans::{balancer, node};
use self::support::{applied, merged, service};

const SERVICES: usize = 100;

/// What `kubectl get nodes,svc,ds,pods -A -o yaml` prints: an svclb pod for each Service and node.
fn write_dump(path: &Path, nodes: usize) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    writeln!(file, "apiVersion: v1\nitems:").unwrap();
    let mut add =
        |object: Value| write!(file, "{}", serde_saphyr::to_string(&[object]).unwrap()).unwrap();
    let address = |node: usize| format!("10.0.{}.{}", node / 250, node % 250 + 1);
    for node in 0..nodes {
        let addresses = json!([{"type": "InternalIP", "address": address(node)}]);
        add(json!({
            "apiVersion": "v1",
            "kind": "Node",
            "metadata": {"name": format!("node{node}")},
            "status": {"addresses": addresses}
        }));
    }
    let time = "2026-01-01T00:00:00Z";
    let condition = |kind: &str| {
        json!({
            "type": kind,
            "status": "True",
            "lastProbeTime": null,
            "lastTransitionTime": time
        })
    };
    let conditions =
        ["PodReadyToStartContainers", "Initialized", "Ready", "ContainersReady", "PodScheduled"]
            .map(condition);
    for index in 0..SERVICES {
        let ports = json!([{"port": 2000 + index}, {"port": 4000 + index}]);
        let service = service(json!({
            "metadata": {"name": format!("s{index}")},
            "spec": {"clusterIPs": [format!("10.43.0.{}", index + 20)], "ports": ports}
        }));
        let daemon_set = applied(&service, None);
        let name = daemon_set["metadata"]["name"].as_str().unwrap();
        let container = |it: &Value| {
            let id = "0123456789abcdef".repeat(4);
            json!({
                "name": it["name"], "image": it["image"], "imageID": format!(
                    "docker.io/rancher/klipper-lb@sha256:{id}"
                ),
                "containerID": format!("containerd://{id}"), "ready": true, "started": true, "restartCount": 0,
                "lastState": {}, "state": {"running": {"startedAt": time}},
            })
        };
        let containers: Value = support::pod_spec(&daemon_set)["containers"]
            .as_array()
            .unwrap()
            .iter()
            .map(container)
            .collect();
        for node in 0..nodes {
            let owner = json!({
                "apiVersion": "apps/v1",
                "kind": "DaemonSet",
                "name": name,
                "uid": "1",
                "controller": true
            });
            let term = json!({"matchFields": [{
                "key": "metadata.name",
                "operator": "In",
                "values": [format!("node{node}")]
            }]});
            add(merged(
                daemon_set["spec"]["template"].clone(),
                json!({
                    "apiVersion": "v1",
                    "kind": "Pod",
                    "metadata": {
                        "name": format!("{name}-{node}"),
                        "namespace": "kube-system",
                        "creationTimestamp": time,
                        "ownerReferences": [owner]
                    },
                    "spec": {
                        "nodeName": format!("node{node}"),
                        "affinity": {"nodeAffinity": {
                            "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}
                        }}
                    },
                    "status": {
                        "phase": "Running",
                        "hostIP": address(node),
                        "conditions": conditions,
                        "containerStatuses": containers
                    },
                }),
            ));
        }
        add(service);
        add(daemon_set);
    }
    writeln!(file, "kind: List").unwrap();
}

fn pool() -> Value {
    json!({"dataPlane": "direct", "addressPool": ["198.18.0.0/22"]})
}

/// Two nodes, and so many new Services that all want port 80.
fn write_new_services(path: &Path, services: usize) {
    let services = (0..services).map(|index| balancer(&format!("s{index}"), json!({})));
    let all = Value::from_iter([node(1, false), node(2, false)].into_iter().chain(services));
    std::fs::write(path, all.to_string()).unwrap();
}

/// The one that was built with this benchmark's profile.
fn svclb() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("svclb")
}

/// Seconds and peak megabytes, the best of three runs.
fn plan(dump: &Path, flag: Option<(&str, &Path)>) -> (f64, f64) {
    let run = |_| {
        let mut command = Command::new(svclb());
        command.arg("plan").arg(dump).stdout(Stdio::null());
        if let Some((flag, file)) = flag {
            command.arg(flag).arg(file);
        }
        let (start, mut child, mut peak) = (Instant::now(), command.spawn().unwrap(), 0.0);
        while child.try_wait().unwrap().is_none() {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
            let kilobytes = status.lines().find_map(|line| {
                line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok()
            });
            peak = kilobytes.map_or(peak, |kilobytes| kilobytes * 1024.0 / 1e6);
            std::thread::sleep(Duration::from_millis(5));
        }
        assert!(child.wait().unwrap().success());
        (start.elapsed().as_secs_f64(), peak)
    };
    (0..3).map(run).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

fn main() -> ExitCode {
    let (mut targets, folder) = (Targets::default(), tempfile::tempdir().unwrap());
    let dump = folder.path().join("cluster.yaml");
    let [small, large] = [20, 200].map(|nodes| {
        write_dump(&dump, nodes);
        let (seconds, megabytes) = plan(&dump, None);
        println!(
            "{nodes} nodes, {} pods, {:.0} MB of YAML: {seconds:.2} s, {megabytes:.0} MB",
            nodes * SERVICES,
            dump.metadata().unwrap().len() as f64 / 1e6
        );
        (seconds, megabytes)
    });
    let (seconds, megabytes) =
        plan(&dump, Some(("--module", &support::path("annotated-policy.wasm"))));
    targets.at_most("200 nodes through the module, seconds", seconds, 30.0);
    targets.at_most("200 nodes through the module, MB", megabytes, 1000.0);
    targets.at_most("ten times the pods: times the time", large.0 / small.0, 12.0);
    targets.at_most("ten times the pods: times the memory", large.1 / small.1, 12.0);

    let settings = folder.path().join("settings.json");
    std::fs::write(&settings, pool().to_string()).unwrap();
    let [few, many] = [30, 300].map(|services| {
        write_new_services(&dump, services);
        let (seconds, _) = plan(&dump, Some(("--settings", &settings)));
        Targets::note(&format!("{services} new Services of a pool, seconds"), seconds);
        seconds
    });
    targets.at_most("ten times the Services: times the time", many / few, 12.0);
    targets.at_most("verify of 200 Services, seconds", verify::seconds(&pool(), 200), 15.0);
    targets.finish()
}
