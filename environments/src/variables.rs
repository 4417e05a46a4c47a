//! The variables that a command in an [`Environment`] gets.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::Environment;

/// A pure environment keeps what says who the user is and how to reach the screen and the network,
/// as that of `nix-shell --pure` does.
const KEPT_WHEN_PURE: [&str; 15] = [
    "DISPLAY",
    "HOME",
    "LOGNAME",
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
        all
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
