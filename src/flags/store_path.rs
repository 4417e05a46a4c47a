use std::path::Path;

use narfs_types::{ParseError, STORE_DIR, StorePath};

/// Takes a store path, a file within one, a base name, or a link such as `./result`.
pub fn parse_store_path(text: &str) -> Result<StorePath, ParseError> {
    let target = std::fs::read_link(text).ok().filter(|_| !text.starts_with(STORE_DIR));
    let path = target.as_deref().unwrap_or(Path::new(text.trim()));
    let first = path.strip_prefix(STORE_DIR).unwrap_or(path).iter().next();
    match first.and_then(|name| name.to_str()).filter(|name| name.contains('-')) {
        Some(name) => StorePath::from_base_name(name),
        None => text.parse(),
    }
}
