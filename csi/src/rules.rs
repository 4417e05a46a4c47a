//! Which requests are valid, with the codes that the specification gives the others.

use std::path::{Component, PathBuf};

use tonic::Status;

use crate::messages::{NodePublishVolumeRequest, NodeUnpublishVolumeRequest};

/// Kubernetes adds attributes of its own to those of a pod's spec.
const KUBERNETES_PREFIXES: [&str; 2] = ["csi.storage.k8s.io/", "storage.kubernetes.io/"];
/// The store is mounted with these anyway.
const HARMLESS_FLAGS: [&str; 4] = ["ro", "nosuid", "nodev", "noatime"];

/// The place to publish at. The kubelet asks for write access unless a pod says `readOnly`, so the
/// access mode is not judged: every volume is read-only.
pub fn target_to_publish(request: &NodePublishVolumeRequest) -> Result<PathBuf, Status> {
    let target = target(&request.volume_id, &request.target_path)?;
    let capability =
        request.volume_capability.as_ref().ok_or_else(|| missing("volume_capability"))?;
    capability.access_mode.ok_or_else(|| missing("access_mode"))?;
    if capability.block.is_some() {
        return Err(Status::failed_precondition("the store is a filesystem, and no block device"));
    }
    let mount = capability.mount.as_ref().ok_or_else(|| missing("access_type"))?;
    // A flag may hold a secret, and so is not shown.
    if !mount.mount_flags.iter().all(|flag| HARMLESS_FLAGS.contains(&flag.as_str())) {
        return Err(Status::failed_precondition("narfs takes no mount options"));
    }
    let is_from_a_pod = |key: &&String| !KUBERNETES_PREFIXES.iter().any(|it| key.starts_with(it));
    match request.volume_context.keys().find(is_from_a_pod) {
        Some(key) => Err(Status::invalid_argument(format!(
            "narfs takes no volumeAttributes, so remove {key:?}; the node's narfs has all settings"
        ))),
        None => Ok(target),
    }
}

pub fn target_to_unpublish(request: &NodeUnpublishVolumeRequest) -> Result<PathBuf, Status> {
    target(&request.volume_id, &request.target_path)
}

fn target(volume_id: &str, target_path: &str) -> Result<PathBuf, Status> {
    for (name, value) in [("volume_id", volume_id), ("target_path", target_path)] {
        if value.is_empty() {
            return Err(missing(name));
        }
    }
    let target = PathBuf::from(target_path);
    let is_plain =
        target.is_absolute() && !target.components().any(|it| it == Component::ParentDir);
    if !is_plain || target.file_name().is_none() || target_path.contains('\0') {
        return Err(Status::invalid_argument("target_path must be an absolute path with no `..`"));
    }
    Ok(target)
}

fn missing(field: &str) -> Status {
    Status::invalid_argument(format!("{field} is missing"))
}

#[cfg(test)]
mod tests {
    use tonic::Code::{self, FailedPrecondition, InvalidArgument};

    use super::*;
    use crate::messages::{MountVolume, VolumeCapability};

    fn code_after(
        change: impl FnOnce(&mut NodePublishVolumeRequest, &mut VolumeCapability),
    ) -> Code {
        let mut capability = VolumeCapability {
            block: None,
            mount: Some(MountVolume::default()),
            access_mode: Some(()),
        };
        let mut request = NodePublishVolumeRequest {
            volume_id: "a".into(),
            target_path: "/pod/mount".into(),
            volume_capability: None,
            volume_context: [("csi.storage.k8s.io/ephemeral".into(), "true".into())].into(),
        };
        change(&mut request, &mut capability);
        request.volume_capability =
            Some(capability).filter(|it| *it != VolumeCapability::default());
        target_to_publish(&request).map_or_else(|status| status.code(), |_| Code::Ok)
    }

    #[test]
    fn each_fault_of_a_request_has_its_code() {
        assert_eq!(code_after(|_, _| {}), Code::Ok);
        assert_eq!(code_after(|it, _| it.volume_id.clear()), InvalidArgument);
        for path in ["", "relative", "/", "/pod/../etc", "/a\0"] {
            assert_eq!(code_after(|it, _| it.target_path = path.into()), InvalidArgument, "{path}");
        }
        assert_eq!(code_after(|_, it| *it = VolumeCapability::default()), InvalidArgument);
        assert_eq!(code_after(|_, it| it.access_mode = None), InvalidArgument);
        assert_eq!(code_after(|_, it| it.mount = None), InvalidArgument);
        assert_eq!(code_after(|_, it| (it.mount, it.block) = (None, Some(()))), FailedPrecondition);
        let flags = |flag: &str| Some(MountVolume { mount_flags: vec![flag.into()] });
        assert_eq!(code_after(|_, it| it.mount = flags("ro")), Code::Ok);
        assert_eq!(code_after(|_, it| it.mount = flags("suid")), FailedPrecondition);
        let attribute = ("store".into(), "https://other.example".into());
        assert_eq!(code_after(|it, _| it.volume_context.extend([attribute])), InvalidArgument);
    }
}
