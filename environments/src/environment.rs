use std::collections::BTreeMap;
use std::path::PathBuf;

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

use crate::Hook;
use crate::completion::Pending;
use crate::hook::is_code;

/// The store paths, variables and hook that a command runs with.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Environment {
    pub(crate) packages: Vec<StorePath>,
    /// The folders to put on PATH, in order.
    pub(crate) program_dirs: Vec<PathBuf>,
    /// The `share` folders, in which man pages and completions are looked for.
    pub(crate) data_dirs: Vec<PathBuf>,
    pub(crate) variables: BTreeMap<String, String>,
    /// The commands that an index or a lock says some of `program_dirs` have.
    pub(crate) commands: BTreeMap<PathBuf, Vec<String>>,
    pub(crate) hooks: Vec<Hook>,
    pub(crate) left_out: Vec<String>,
    /// The folders to put on PATH after the caller's.
    pub(crate) last_dirs: Vec<PathBuf>,
    /// The folders to put at the start of variables such as CPATH.
    pub(crate) search_paths: BTreeMap<String, Vec<PathBuf>>,
    /// These have no code, and only give an interactive bash its functions and variables.
    #[serde(skip)]
    pub(crate) hooks_of_a_shell: Vec<Hook>,
    /// If each command gets a fresh build folder, the files in it: a variable, a name and a text.
    #[serde(skip)]
    pub(crate) build_files: Option<Vec<(String, String, String)>>,
    /// The folders that its hooks expect.
    #[serde(skip)]
    pub(crate) folders: Vec<PathBuf>,
    /// The store paths in its variables and hooks, of which some may not exist.
    #[serde(skip)]
    pub(crate) mentioned: Vec<StorePath>,
    /// What the user or the file calls each package.
    #[serde(skip)]
    pub(crate) labels: BTreeMap<StorePath, String>,
    /// The packages that have been left out for want of a store path.
    #[serde(skip)]
    pub(crate) pathless: Vec<String>,
    #[serde(skip)]
    pub(crate) pending: Pending,
}

impl Environment {
    /// Puts a path's `bin` on PATH, and nothing else.
    pub fn add_programs(&mut self, path: StorePath) {
        if !self.packages.contains(&path) {
            self.program_dirs.push(format!("{path}/bin").into());
            self.packages.push(path);
        }
    }

    /// Puts a path's `bin` on PATH, and lets its man pages and completions be found.
    pub fn add_package(&mut self, path: StorePath) {
        if !self.packages.contains(&path) {
            self.data_dirs.push(format!("{path}/share").into());
        }
        self.add_programs(path);
    }

    /// Adds a package, with the variables that its set-up hook in nixpkgs is known to set.
    pub(crate) fn add_named(&mut self, path: StorePath) {
        if path.name_without_version() == ("nss-cacert", "") {
            let file = format!("{path}/etc/ssl/certs/ca-bundle.crt");
            self.variables
                .extend(["NIX_SSL_CERT_FILE", "SSL_CERT_FILE"].map(|it| (it.into(), file.clone())));
        }
        self.add_package(path);
    }

    pub(crate) fn add_search_paths(&mut self, search_paths: BTreeMap<String, Vec<PathBuf>>) {
        for (name, mut dirs) in search_paths {
            let earlier = self.search_paths.entry(name).or_default();
            dirs.retain(|dir| !earlier.contains(dir));
            earlier.append(&mut dirs);
        }
    }

    /// Notes the commands that a package is said to have.
    pub fn add_commands(&mut self, path: &StorePath, commands: Vec<String>) {
        if !commands.is_empty() {
            self.commands.insert(format!("{path}/bin").into(), commands);
        }
    }

    /// Adds another environment, whose programs come after those of this one.
    pub fn append(&mut self, mut other: Self) {
        other.packages.retain(|path| !self.packages.contains(path));
        self.packages.append(&mut other.packages);
        self.program_dirs.append(&mut other.program_dirs);
        self.data_dirs.append(&mut other.data_dirs);
        self.variables.append(&mut other.variables);
        self.left_out.append(&mut other.left_out);
        self.commands.append(&mut other.commands);
        self.hooks.append(&mut other.hooks);
        self.last_dirs.append(&mut other.last_dirs);
        self.add_search_paths(other.search_paths);
        self.hooks_of_a_shell.append(&mut other.hooks_of_a_shell);
        self.build_files = other.build_files.or(self.build_files.take());
        self.folders.append(&mut other.folders);
        self.mentioned.append(&mut other.mentioned);
        self.labels.append(&mut other.labels);
        self.pathless.append(&mut other.pathless);
        self.pending.append(other.pending);
    }

    /// The store paths that it needs, in order.
    pub fn packages(&self) -> &[StorePath] {
        &self.packages
    }

    /// The folders that it puts on PATH, in order.
    pub fn program_dirs(&self) -> &[PathBuf] {
        &self.program_dirs
    }

    /// The `share` folders of its packages, in order.
    pub fn data_dirs(&self) -> &[PathBuf] {
        &self.data_dirs
    }

    /// The commands that some of its [`program_dirs`](Self::program_dirs) are said to have.
    pub fn commands(&self) -> &BTreeMap<PathBuf, Vec<String>> {
        &self.commands
    }

    /// The last of its [`hooks`](Self::hooks). One file has no more.
    pub fn hook(&self) -> Option<&Hook> {
        self.hooks.last()
    }

    /// The code to run before the command, in order.
    pub fn hooks(&self) -> &[Hook] {
        &self.hooks
    }

    /// What its file asks for and narfs cannot give, each with the reason.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// The hooks for a command, or for an interactive bash.
    #[doc(hidden)]
    pub fn hooks_for(&self, is_interactive: bool) -> Vec<&Hook> {
        self.hooks_of_a_shell.iter().filter(|_| is_interactive).chain(&self.hooks).collect()
    }

    /// Leaves out its hooks and the variables that a shell would run, and says why.
    #[doc(hidden)]
    pub fn drop_hooks(&mut self, reason: &str) {
        if !self.hooks.is_empty() {
            self.leave_out("the hook", reason);
        }
        self.hooks.clear();
        self.hooks_of_a_shell.clear();
        for (name, _) in Vec::from_iter(self.variables.extract_if(.., |name, _| is_code(name))) {
            self.leave_out(&format!("the variable {name}"), reason);
        }
    }

    /// If a command is to get a fresh NIX_BUILD_TOP, the files in it: a variable, a name and a text.
    #[doc(hidden)]
    pub fn build_files(&self) -> Option<&[(String, String, String)]> {
        self.build_files.as_deref()
    }

    /// The folders that must exist before its hooks run.
    #[doc(hidden)]
    pub fn folders(&self) -> &[PathBuf] {
        &self.folders
    }

    /// Makes a package of every store path that it names in any way. Those that are only mentioned
    /// are optional.
    #[doc(hidden)]
    pub fn widen_to_all_paths(&mut self) {
        let dirs = self
            .search_paths
            .values()
            .flatten()
            .filter_map(|dir| StorePath::holding(dir.to_str()?));
        for path in Vec::from_iter(dirs.chain(self.mentioned.drain(..))) {
            if !self.packages.contains(&path) {
                self.pending.optional.push(path.clone());
                self.packages.push(path);
            }
        }
    }

    pub(crate) fn leave_out(&mut self, what: &str, reason: &str) {
        self.left_out.push(format!("{}, since {reason}", crate::printable(what)));
    }
}
