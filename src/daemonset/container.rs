//! Edits one `lb-*` container, from whatever it is to what was decided.

use super::asked::AskedPort;
use super::klipper::{self, variable_from_field};
use super::record::Replaced;
use crate::data_plane::{Probe, VARIABLE_PREFIX, Workload};
use crate::json::{Json, Object, Place, list, object};
use crate::settings::Settings;

/// Starts the name of every volume that the policy adds.
pub const VOLUME_PREFIX: &str = "svclb-policy-";

/// Set on every container that the policy rewrites. klipper-lb runs under these.
pub const BASIC_FIELDS: [&str; 2] = ["allowPrivilegeEscalation", "seccompProfile"];
/// Set by `harden`. klipper-lb fails under each of these.
pub const HARDENED_FIELDS: [&str; 6] = [
    "runAsNonRoot",
    "runAsUser",
    "readOnlyRootFilesystem",
    "drop",
    "readinessProbe",
    "livenessProbe",
];

pub fn config_volume(port: &AskedPort) -> String {
    format!("{VOLUME_PREFIX}{}", port.name)
}

pub fn scratch_volume(port: &AskedPort) -> String {
    format!("{VOLUME_PREFIX}{}-tmp", port.name)
}

/// Makes the container run `workload` or, without one, klipper-lb as k3s wrote it.
pub fn write(
    container: &mut Object<'_>,
    port: &AskedPort,
    workload: Option<(&Workload, &Settings)>,
    replaced: &mut Replaced,
) {
    write_process(container, port, workload.map(|(workload, _)| workload));

    let hardened = workload.filter(|(_, settings)| settings.harden).map(|(workload, _)| workload);
    let readiness = hardened.and_then(|it| it.probe.as_ref());
    // Only an answer from the process itself can tell that it hangs.
    let liveness = readiness.filter(|probe| matches!(probe, Probe::Http { .. }));
    replaced.swap(
        container,
        "readinessProbe".into(),
        readiness.map(|probe| probe_json(probe, 2, 3)),
    );
    replaced.swap(
        container,
        "livenessProbe".into(),
        liveness.map(|probe| probe_json(probe, 10, 6)),
    );
    replaced.swap(
        container,
        "resources".into(),
        workload.and_then(|(_, settings)| settings.resources.to_json()),
    );

    container.edit("securityContext", |context| {
        let privileged = context.get("privileged").is_some();
        let fields = [
            // The API server refuses `privileged` beside `allowPrivilegeEscalation: false`.
            ("privileged", workload.filter(|_| privileged).map(|_| false.into())),
            ("allowPrivilegeEscalation", workload.map(|_| false.into())),
            ("seccompProfile", workload.map(|_| object([("type", "RuntimeDefault".into())]))),
            ("runAsNonRoot", hardened.map(|_| true.into())),
            // The kubelet cannot tell that an image's named user is not root.
            ("runAsUser", hardened.map(|workload| workload.user.into())),
            ("readOnlyRootFilesystem", hardened.map(|_| true.into())),
        ];
        for (key, wanted) in fields {
            replaced.swap(context, key.into(), wanted);
        }
        context.edit("capabilities", |capabilities| {
            let added = &port.klipper.original.capabilities;
            let added =
                (workload.is_none() && !added.is_empty()).then(|| list(added.iter().cloned()));
            capabilities.put("add".into(), added);
            replaced.swap(capabilities, "drop".into(), hardened.map(|_| list(["ALL"])));
        });
    });
}

fn write_process(container: &mut Object<'_>, port: &AskedPort, workload: Option<&Workload>) {
    let original = &port.klipper.original;
    container.set("image", workload.map_or(&original.image, |it| &it.image).clone());
    // k3s never writes these, and a leftover would run in the place of the image's own command.
    let command = workload.map(|it| &it.command).filter(|command| !command.is_empty());
    container.put("command".into(), command.map(|command| list(command.iter().cloned())));
    container.remove("args");

    let (mut klipper_env, mut own_env, mut mounts) = (Vec::new(), Vec::new(), Vec::new());
    match workload {
        None => klipper_env = original.env(port.protocol, port.number, port.destination_port),
        Some(workload) => {
            own_env.extend(
                workload.env.iter().map(|it| variable_from_field(it.name, it.field_path.into())),
            );
            mounts.extend(workload.config.as_ref().map(|config| {
                object([
                    ("mountPath", config.folder.into()),
                    ("name", config_volume(port).into()),
                    ("readOnly", true.into()),
                ])
            }));
            mounts.extend(workload.scratch.map(|path| {
                object([("mountPath", path.into()), ("name", scratch_volume(port).into())])
            }));
        }
    }
    container.replace_items(
        "env",
        &|name| klipper::VARIABLES.contains(&name),
        klipper_env,
        Place::First,
    );
    container.replace_items("env", &|name| name.starts_with(VARIABLE_PREFIX), own_env, Place::Last);
    container.replace_items(
        "volumeMounts",
        &|name| name.starts_with(VOLUME_PREFIX),
        mounts,
        Place::Last,
    );
}

/// With every field that the API server would default, so that a second review changes nothing.
fn probe_json(probe: &Probe, period_seconds: u32, failures: u32) -> Json<'static> {
    let action = match probe {
        Probe::Http { port, path } => (
            "httpGet",
            object([
                ("path", (*path).into()),
                ("port", u32::from(port.get()).into()),
                ("scheme", "HTTP".into()),
            ]),
        ),
        Probe::File(path) => {
            ("exec", object([("command", list(["test".into(), "-s".into(), path.clone()]))]))
        }
    };
    object([
        action,
        ("failureThreshold", failures.into()),
        ("periodSeconds", period_seconds.into()),
        ("successThreshold", 1.into()),
        ("timeoutSeconds", 2.into()),
    ])
}
