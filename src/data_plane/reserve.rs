//! The `reserve` data plane: hold the hostPort and sleep. kube-proxy carries the traffic.

use super::image::Image;
use super::inputs::Inputs;
use super::warnings::keeps_klipper;
use crate::model::asked::AskedPort;
use crate::model::pod::{DataPlane, Pod, Workload};

const NOBODY: u32 = 65534;

pub fn pod(inputs: &Inputs<'_>, warnings: &mut Vec<String>) -> Pod {
    let image = Image {
        key: "reserve",
        default: "rancher/mirrored-library-busybox:1.36.1",
        named: inputs.settings.images.reserve.as_deref(),
    };
    let workload = |port: &AskedPort| {
        let image = image.beside(&port.klipper.original.image);
        let image =
            image.map_err(|reason| warnings.push(keeps_klipper(&port.name, &reason))).ok()?;
        Some(Workload {
            image,
            user: NOBODY,
            command: inputs.settings.reserve_command.clone(),
            resources: true,
            ..Workload::default()
        })
    };
    Pod {
        data_plane: DataPlane::Reserve,
        workloads: inputs.asked.ports.iter().map(workload).collect(),
        // `sleep` as PID 1 ignores SIGTERM. Not 0, which deletes the pod before its port is free.
        grace_period_seconds: Some(1),
        opens_low_ports: false,
        widens_source_ports: false,
    }
}
