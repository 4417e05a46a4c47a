//! The bash code that runs before a command.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// Bash code that a file wants run before the command, in the same process.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Hook {
    /// The code.
    pub code: String,
    /// The functions that it may call, each with its name and body.
    pub functions: BTreeMap<String, String>,
    /// Whether its output goes to stderr, as the file's own tool has it.
    pub prints_to_stderr: bool,
    /// Lines that set the variables which a process cannot inherit.
    pub(crate) assignments: String,
    /// The folder that it runs in, if not the caller's.
    pub(crate) dir: Option<PathBuf>,
}

impl Hook {
    /// Its code, after all that has to come before it. This is to be sourced. If it then has set
    /// `narfs_dir`, that is the folder to go back to.
    pub fn script(&self) -> String {
        let Self { assignments, code, .. } = self;
        match self.dir.as_ref().map(|dir| quoted(&dir.to_string_lossy())) {
            None => format!("{assignments}{code}"),
            Some(dir) => format!("{assignments}narfs_dir=$PWD; cd -- {dir} || exit\n{code}"),
        }
    }
}

/// One word that the shell takes as it is.
pub(crate) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

pub(crate) fn is_in_a_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// Whether a shell variable can have this name.
pub(crate) fn is_name(name: &str) -> bool {
    name.chars().all(is_in_a_name) && name.starts_with(|first: char| !first.is_ascii_digit())
}

/// Whether a shell runs what a variable of this name holds or names.
pub(crate) fn is_code(name: &str) -> bool {
    let known =
        ["ENV", "FPATH", "MAILPATH", "PS0", "PS1", "PS2", "PS3", "PS4", "RPROMPT", "ZDOTDIR"];
    known.contains(&name) || name.starts_with("BASH") || name.starts_with("PROMPT")
}

/// The variables that shell text uses, as far as one can tell without running it.
pub(crate) fn variables_in(text: &str) -> impl Iterator<Item = &str> {
    let rests = text.split('$').skip(1).map(|rest| rest.trim_start_matches('{'));
    rests.filter_map(|rest| rest.split(|it| !is_in_a_name(it)).next())
}

pub(crate) fn mentions(text: &str, name: &str) -> bool {
    variables_in(text).any(|used| used == name)
}
