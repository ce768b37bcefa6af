//! Why a port keeps klipper-lb.

use crate::model::asked::Asked;

pub fn too_large(asked: &Asked) -> String {
    let ports = asked.ports.len();
    format!(
        "the Service keeps klipper-lb: with {ports} ports, the annotations would pass \
         Kubernetes' limit of 256 KiB"
    )
}

pub fn keeps_klipper(container: &str, reason: &str) -> String {
    format!("{container} keeps klipper-lb and NET_ADMIN: {reason}")
}
