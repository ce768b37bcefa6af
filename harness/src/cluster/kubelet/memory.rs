//! What an idle svclb pod takes, estimated from the figures of `make bench BENCH=proxy`.

use k8s_openapi::api::core::v1::{Container, PodTemplateSpec};

use super::files::{HAPROXY_CONFIG, NGINX_CONFIG, lb_containers, mounted_files};

/// A container that only waits: pause, `sleep` or klipper-lb's shell.
const WAITING: u64 = 100_000;

/// Bytes of anonymous memory in the `lb-*` containers.
pub fn idle_memory(template: &PodTemplateSpec) -> u64 {
    template.spec.iter().flat_map(lb_containers).map(|it| of_container(template, it)).sum()
}

fn of_container(template: &PodTemplateSpec, container: &Container) -> u64 {
    let files = mounted_files(template, container);
    let Some(file) = files.first().filter(|_| container.command.is_none()) else { return WAITING };
    let words = || file.text.split([' ', '\n', ';']);
    let number = |key: &str| words().skip_while(|word| *word != key).nth(1)?.parse::<u64>().ok();
    let count = |key: &str| words().filter(|word| *word == key).count() as u64;
    match file.path.as_str() {
        HAPROXY_CONFIG => {
            let files = number("fd-hard-limit").or(number("maxconn").map(|it| 2 * it)).unwrap_or(0);
            6_200_000 + 64 * files + 10_000 * count("bind")
        }
        NGINX_CONFIG => {
            1_200_000 + 425 * number("worker_connections").unwrap_or(0) + 10_000 * count("listen")
        }
        _ => WAITING,
    }
}
