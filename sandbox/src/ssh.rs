//! ssh refuses a configuration file that belongs to neither root nor the user. In a user namespace,
//! root's files seem to belong to `nobody`, so each is covered with a copy that the user owns.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const SYSTEM_DIR: &str = "/etc/ssh";
const MAX_FILES: usize = 64;

/// The files that ssh reads, checks and would accept outside, and that belong to root.
pub fn files_of_root() -> Vec<PathBuf> {
    let user_dir = std::env::home_dir().unwrap_or_default().join(".ssh");
    let (mut seen, mut found) = (Vec::new(), Vec::new());
    let mut pending = vec![
        (Path::new(SYSTEM_DIR).join("ssh_config"), SYSTEM_DIR.into(), false),
        (user_dir.join("config"), user_dir, true),
    ];
    while let Some((file, dir, is_checked)) = pending.pop().filter(|_| seen.len() < MAX_FILES) {
        let Some(file) = file.canonicalize().ok().filter(|it| it.is_file() && !seen.contains(it))
        else {
            continue;
        };
        let Ok(text) = fs::read(&file) else { continue };
        let included = included_files(&String::from_utf8_lossy(&text), &dir);
        pending.extend(included.into_iter().map(|file| (file, dir.clone(), true)));
        if is_checked && file.metadata().is_ok_and(|it| it.uid() == 0 && it.mode() & 0o022 == 0) {
            found.push(file.clone());
        }
        seen.push(file);
    }
    found
}

/// A relative pattern starts from `dir`.
fn included_files(text: &str, dir: &Path) -> Vec<PathBuf> {
    let patterns = text.lines().filter_map(|line| {
        let (keyword, rest) = line.trim().split_once([' ', '\t', '='])?;
        keyword.eq_ignore_ascii_case("include").then_some(rest)
    });
    let patterns =
        patterns.flat_map(|rest| rest.split([' ', '\t', '=', '"'])).filter(|it| !it.is_empty());
    let absolute = |pattern: &str| match pattern.strip_prefix("~/") {
        Some(in_home) => std::env::home_dir().unwrap_or_default().join(in_home),
        None => dir.join(pattern),
    };
    let matches = patterns.flat_map(|pattern| glob::glob(&absolute(pattern).to_string_lossy()));
    matches.flatten().flatten().collect()
}
