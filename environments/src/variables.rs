//! The variables that a command in an [`Environment`] gets.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::Environment;

/// A pure environment keeps what says who the user is and how to reach the screen and the network,
/// as that of `nix-shell --pure` does. The proxies are those that curl reads.
const KEPT_WHEN_PURE: [&str; 19] = [
    "ALL_PROXY",
    "DISPLAY",
    "FTP_PROXY",
    "HOME",
    "HTTPS_PROXY",
    "LOGNAME",
    "NO_PROXY",
    "PAGER",
    "SHLVL",
    "TERM",
    "TZ",
    "USER",
    "WAYLAND_DISPLAY",
    "XDG_RUNTIME_DIR",
    "all_proxy",
    "ftp_proxy",
    "http_proxy",
    "https_proxy",
    "no_proxy",
];

/// The kernel starts no program with a longer variable, counting its name and two more bytes.
const MAX_VARIABLE_LEN: usize = 128 << 10;
/// These only lead to man pages and completions.
const OF_DATA_DIRS: [&str; 2] = ["XDG_DATA_DIRS", "MANPATH"];

/// A variable is too long for any program to start with it.
#[derive(Debug, thiserror::Error)]
#[error(
    "with these {packages} packages, {name} would take {len} bytes, and Linux allows 131072 bytes for one variable; use fewer packages"
)]
pub struct TooLong {
    name: String,
    len: usize,
    packages: usize,
}

type Variables = BTreeMap<OsString, OsString>;

impl Environment {
    /// All variables of the command, given those that it would inherit.
    ///
    /// `guard` goes on PATH between the packages and the host's folders.
    pub fn variables(&self, mut inherited: Variables, is_pure: bool, guard: &Path) -> Variables {
        inherited.retain(|name, _| !is_pure || KEPT_WHEN_PURE.iter().any(|kept| name == kept));
        let mut all = inherited;
        all.extend(self.variables.iter().map(|(name, value)| (name.into(), value.into())));
        let mut prepend = |name: &str, dirs: Vec<PathBuf>, default: &str| {
            let rest = all.remove(OsStr::new(name)).or((!is_pure).then(|| default.into()));
            let parts = Vec::from_iter(dirs.into_iter().map(PathBuf::into_os_string).chain(rest));
            all.insert(name.into(), parts.join(OsStr::new(":")));
        };
        // With no PATH at all, programs would search the host's usual folders.
        if is_pure || !self.program_dirs.is_empty() {
            let dirs = [&self.program_dirs[..], &[guard.to_owned()]].concat();
            prepend("PATH", dirs, "/usr/local/bin:/usr/bin:/bin");
        }
        if !self.data_dirs.is_empty() {
            prepend("XDG_DATA_DIRS", self.data_dirs.clone(), "/usr/local/share:/usr/share");
            // An empty entry stands for the system's own man pages.
            prepend("MANPATH", self.data_dirs.iter().map(|dir| dir.join("man")).collect(), "");
        }
        let joined = |parts: Vec<&OsStr>| parts.join(OsStr::new(":"));
        for (name, dirs) in &self.search_paths {
            // An empty entry would stand for the working folder.
            let rest = all.get(OsStr::new(name)).filter(|rest| !rest.is_empty());
            let parts = dirs.iter().map(|dir| dir.as_os_str()).chain(rest.map(OsString::as_os_str));
            all.insert(name.into(), joined(parts.collect()));
        }
        if let Some(path) = all.get_mut(OsStr::new("PATH")).filter(|_| !self.last_dirs.is_empty()) {
            *path = joined(
                [&**path]
                    .into_iter()
                    .chain(self.last_dirs.iter().map(|it| it.as_os_str()))
                    .collect(),
            );
        }
        all
    }

    /// Makes sure that a program can start with its [`variables`](Self::variables). For that, it may
    /// leave out man pages and completions, and then says so.
    pub fn fit(
        &mut self,
        inherited: Variables,
        is_pure: bool,
        guard: &Path,
    ) -> Result<bool, TooLong> {
        let mut has_left_out = false;
        for (name, value) in self.variables(inherited, is_pure, guard) {
            let (name, len) = (name.to_string_lossy(), name.len() + value.len() + 2);
            if len > MAX_VARIABLE_LEN && OF_DATA_DIRS.contains(&&*name) {
                self.data_dirs.clear();
                has_left_out = true;
            } else if len > MAX_VARIABLE_LEN {
                return Err(TooLong {
                    name: crate::printable(&name),
                    len,
                    packages: self.packages.len(),
                });
            }
        }
        Ok(has_left_out)
    }

    /// Takes what its hooks have changed in place of those hooks, given the variables before and
    /// after them. New folders on PATH go first.
    pub fn replace_hooks(&mut self, before: &Variables, after: &Variables) {
        self.hooks.clear();
        let changed = after.iter().filter(|(name, value)| before.get(*name) != Some(value));
        for (name, value) in changed.filter_map(|(name, value)| name.to_str().zip(value.to_str())) {
            if name == "PATH" {
                let old = Vec::from_iter(
                    before.get(OsStr::new(name)).into_iter().flat_map(std::env::split_paths),
                );
                let new = std::env::split_paths(value).filter(|dir| !old.contains(dir));
                self.program_dirs.splice(..0, new.flat_map(std::path::absolute));
            } else if !OF_DATA_DIRS.contains(&name) {
                self.search_paths.remove(name);
                self.variables.insert(name.into(), value.into());
            }
        }
    }

    /// Leaves alone those of its variables that the caller has, and may have changed on purpose.
    pub fn keep_values_of(&mut self, caller: &Variables) {
        self.variables.retain(|name, _| !caller.contains_key(OsStr::new(name)));
        self.search_paths.retain(|name, _| !caller.contains_key(OsStr::new(name)));
    }

    /// The names of all variables that it sets.
    pub fn variable_names(&self) -> impl Iterator<Item = &str> {
        let of_data = OF_DATA_DIRS.into_iter().filter(|_| !self.data_dirs.is_empty());
        self.variables.keys().map(String::as_str).chain(of_data).chain(self.list_names())
    }

    /// The names of the variables that it adds folders to, apart from those for man pages and completions.
    #[doc(hidden)]
    pub fn list_names(&self) -> impl Iterator<Item = &str> {
        self.search_paths.keys().map(String::as_str).chain(["PATH"])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packages_come_first_and_a_pure_environment_has_nothing_of_the_host() {
        let path = "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello";
        let mut environment = Environment::default();
        environment.add_package(path.parse().unwrap());
        let shown = |is_pure| {
            let inherited = [("PATH", "/bin"), ("HOME", "/home"), ("SECRET", "1")];
            let inherited = inherited.map(|(name, value)| (name.into(), value.into())).into();
            let all = environment.variables(inherited, is_pure, Path::new("/guard"));
            let pairs =
                all.iter().map(|(name, value)| format!("{}={}", name.display(), value.display()));
            Vec::from_iter(pairs).join(" ").replace(path, "P")
        };
        assert_eq!(
            shown(false),
            "HOME=/home MANPATH=P/share/man: PATH=P/bin:/guard:/bin SECRET=1 \
             XDG_DATA_DIRS=P/share:/usr/local/share:/usr/share"
        );
        assert_eq!(
            shown(true),
            "HOME=/home MANPATH=P/share/man PATH=P/bin:/guard XDG_DATA_DIRS=P/share"
        );
    }
}
