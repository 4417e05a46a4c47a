//! The targets for what the cache server and the CSI driver read from their clients.

use narfs_cache_server::Target;
use narfs_csi::copy_without_authority;

use crate::RUNTIME;

/// A URL that is accepted has one spelling, and leads into no other folder.
pub fn server_url(data: &[u8]) {
    let url = String::from_utf8_lossy(data);
    if let Some(target) = Target::parse(&url) {
        assert_eq!(format!("/{target}"), url);
        assert!(!url.contains("..") && url.matches('/').count() <= 3);
    }
}

/// What has passed the filter passes it again unchanged.
pub fn csi_headers(data: &[u8]) {
    let filtered = |input: &[u8]| {
        let mut output = Vec::new();
        let _ = RUNTIME.block_on(copy_without_authority(input, &mut output));
        output
    };
    let once = filtered(data);
    assert!(once.starts_with(&filtered(&once)));
}
