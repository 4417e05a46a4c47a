use std::fmt::Debug;

use narfs_config::Settings;
use narfs_types::{Hash, HashAlgo};

/// A file name for a value. Unlike JSON, `Debug` can spell every value, such as a path that is not
/// UTF-8. Its form may change with a new narfs, so use the name only for what can be made again.
pub fn digest(value: impl Debug) -> String {
    Hash::of(HashAlgo::Sha256, format!("{value:?}").as_bytes()).to_nixbase32()[..32].into()
}

/// The same text for all settings that accept the same signatures.
pub fn trust_of(settings: &Settings) -> String {
    let policy = settings.cache_options().policy;
    let mut keys = Vec::from_iter(policy.keys.iter().map(ToString::to_string));
    keys.sort();
    format!("{} {}", policy.require_sigs, keys.join(" "))
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;

    #[test]
    fn paths_that_are_not_utf_8_are_told_apart() {
        let of = |name: &[u8]| super::digest(Path::new(OsStr::from_bytes(name)));
        assert_ne!(of(b"/\xfe"), of(b"/\xff"));
    }
}
