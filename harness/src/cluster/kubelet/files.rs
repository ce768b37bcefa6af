//! The containers of an svclb pod, and the files that they mount.

use k8s_openapi::api::core::v1::{Container, PodSpec, PodTemplateSpec};

use crate::objects::Labels;

/// Where the two images look for their configuration.
pub const HAPROXY_CONFIG: &str = "/usr/local/etc/haproxy/haproxy.cfg";
pub const NGINX_CONFIG: &str = "/etc/nginx/nginx.conf";

/// A file that a container gets from an annotation of its pod.
pub struct MountedFile<'a> {
    /// Its path in the container.
    pub path: String,
    /// Its content.
    pub text: &'a str,
}

/// The containers that ServiceLB made for a Service's ports, without anybody's sidecars.
pub(crate) fn lb_containers(spec: &PodSpec) -> impl Iterator<Item = &Container> {
    spec.containers.iter().filter(|container| container.name.starts_with("lb-"))
}

/// The files that downward-API volumes give a container.
pub fn mounted_files<'a>(
    template: &'a PodTemplateSpec,
    container: &Container,
) -> Vec<MountedFile<'a>> {
    let annotations: Option<&Labels> =
        template.metadata.as_ref().and_then(|metadata| metadata.annotations.as_ref());
    let volumes = || template.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
    let mut files = Vec::new();
    for mount in container.volume_mounts.iter().flatten() {
        let source = volumes()
            .find(|volume| volume.name == mount.name)
            .and_then(|volume| volume.downward_api.as_ref());
        files.extend(source.iter().flat_map(|source| source.items.iter().flatten()).filter_map(
            |item| {
                let key = item
                    .field_ref
                    .as_ref()?
                    .field_path
                    .strip_prefix("metadata.annotations['")?
                    .strip_suffix("']")?;
                let text = annotations
                    .and_then(|annotations| annotations.get(key))
                    .map_or("", String::as_str);
                Some(MountedFile { path: format!("{}/{}", mount.mount_path, item.path), text })
            },
        ));
    }
    files
}
