use std::collections::BTreeMap;
use std::path::PathBuf;

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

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
}

/// Bash code that a file wants run before the command, in the same process.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hook {
    /// The code.
    pub code: String,
    /// The functions that it may call, each with its name and body.
    pub functions: BTreeMap<String, String>,
    /// Whether its output goes to stderr, as the file's own tool has it.
    pub prints_to_stderr: bool,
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

    pub(crate) fn leave_out(&mut self, what: &str, reason: &str) {
        self.left_out.push(format!("{}, since {reason}", crate::printable(what)));
    }
}
