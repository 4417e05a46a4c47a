//! The files that describe an environment. All are JSON, and their keys tell which is which.
//! Only devbox.json, in which every key is optional, is told by its name.

mod context;
mod devbox;
mod devbox_json;
mod develop;
mod flox;
mod lock;
mod nix;

use std::path::Path;

use narfs_types::text;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use context::{Context, Lookups};
pub use lock::{Change, Lock};

use crate::completion::MergedTree;
use crate::{Environment, printable};

const MAX_FILE_MIB: u64 = 16;
/// The kernel would refuse to start a program with a PATH of many more.
const MAX_PACKAGES: usize = 2000;
const KNOWN_KINDS: &str = "narfs reads narfs.lock, devbox.json, devbox.lock, Flox's manifest.lock, a Nix \
    profile's manifest.json, and the output of `nix print-dev-env --json` and `nix build --json`";

/// Why a file describes no environment.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EnvironmentError {
    /// It cannot be read, or is no text.
    #[error("{0}")]
    Unreadable(String),
    /// It ends too early.
    #[error("it is empty or cut short")]
    CutShort,
    /// It is no JSON.
    #[error("it is not JSON ({0}); {KNOWN_KINDS}")]
    NotJson(String),
    /// It is JSON of another kind.
    #[error("it is of an unknown kind; {KNOWN_KINDS}")]
    UnknownKind,
    /// It is of this kind, in this version.
    #[error("it is {0} of version {1}, which this narfs does not know; upgrade narfs")]
    NewerVersion(&'static str, String),
    /// It is of this kind, and breaks its rules in this way.
    #[error("it is {0}, but {1}")]
    Invalid(&'static str, String),
    /// Every package in it was left out.
    #[error("none of its packages can be used; it has {0}")]
    NothingUsable(String),
}

type Result<T> = std::result::Result<T, EnvironmentError>;

fn read_text(file: &Path) -> Result<String> {
    let bytes = std::fs::File::open(file).and_then(|file| text::read_bytes(file, MAX_FILE_MIB));
    let bytes = bytes.map_err(|error| EnvironmentError::Unreadable(error.to_string()))?;
    text::decode(&bytes).map_err(|error| EnvironmentError::Unreadable(error.to_string()))
}

fn parse_json(text: &str) -> Result<Value> {
    serde_json::from_str(text).map_err(|error| match error.is_eof() {
        true => EnvironmentError::CutShort,
        false => EnvironmentError::NotJson(error.to_string()),
    })
}

/// Reads JSON as a file of a known kind.
fn typed<T: DeserializeOwned>(kind: &'static str, json: Value) -> Result<T> {
    serde_path_to_error::deserialize(json)
        .map_err(|error| EnvironmentError::Invalid(kind, printable(&error.to_string())))
}

fn check_version(kind: &'static str, found: &Value, known: &[u64]) -> Result<()> {
    let number = found.as_u64().or_else(|| found.as_str()?.parse().ok());
    match number {
        Some(number) if known.contains(&number) => Ok(()),
        Some(number) if known.iter().all(|&it| it < number) => {
            Err(EnvironmentError::NewerVersion(kind, number.to_string()))
        }
        _ => {
            let reason = "its version is missing or too old; write it again with its own tool";
            Err(EnvironmentError::Invalid(kind, reason.into()))
        }
    }
}

fn check_count(kind: &'static str, count: usize) -> Result<()> {
    let reason = "it has more than 2000 store paths";
    (count <= MAX_PACKAGES).then_some(()).ok_or(EnvironmentError::Invalid(kind, reason.into()))
}

impl Environment {
    /// Reads a file of any known kind, and takes the paths for `system`.
    pub fn read(file: &Path, system: &str) -> Result<Self> {
        Self::read_in(file, &Context::plain(system, None))
    }

    /// The same, for a file's text.
    pub fn parse(text: &str, system: &str) -> Result<Self> {
        Self::parse_in(text, &Context::plain(system, None))
    }

    #[doc(hidden)]
    pub fn read_in(file: &Path, context: &Context<'_>) -> Result<Self> {
        Self::parse_in(&read_text(file)?, &Context { file: Some(file), ..*context })
    }

    /// The shell that a `…-env` store path describes.
    #[doc(hidden)]
    pub fn of_shell(path: &narfs_types::StorePath, context: &Context<'_>) -> Result<Self> {
        let text = context.lookups.read_shell(path).map_err(EnvironmentError::Unreadable)?;
        let mut environment = develop::read(parse_json(&text)?, context)?.checked()?;
        environment.mentioned.push(path.clone());
        Ok(environment)
    }

    #[doc(hidden)]
    pub fn parse_in(text: &str, context: &Context<'_>) -> Result<Self> {
        if context.file.is_some_and(|file| file.ends_with(devbox_json::FILE_NAME)) {
            return devbox::read_config(text, context)?.checked();
        }
        let json = parse_json(text)?;
        let has = |key: &str| json.get(key).is_some();
        match () {
            () if has(lock::VERSION_KEY) => Lock::from_json(json)?.environment_in(context),
            () if has("lockfile_version") => devbox::read_lock(json, context),
            () if has("lockfile-version") => flox::read(json, context),
            () if has("variables") => develop::read(json, context),
            () if has("elements") => nix::read_profile(json),
            () if json.is_array() => nix::read_build_results(json),
            () => Err(EnvironmentError::UnknownKind),
        }?
        .checked()
    }

    fn checked(self) -> Result<Self> {
        let is_unusable = |(name, value): &(&String, &String)| {
            name.is_empty() || name.contains(['=', '\0']) || value.contains('\0')
        };
        if let Some((name, _)) = self.variables.iter().find(is_unusable) {
            let reason = format!("no process can have its variable {:?}", printable(name));
            return Err(EnvironmentError::Invalid("an environment", reason));
        }
        if self.hooks.iter().any(|hook| hook.script().contains('\0')) {
            return Err(EnvironmentError::Invalid(
                "an environment",
                "its hook has a NUL character".into(),
            ));
        }
        self.if_usable()
    }

    fn if_usable(self) -> Result<Self> {
        match self.packages.is_empty() && !self.left_out.is_empty() {
            true => Err(EnvironmentError::NothingUsable(self.left_out.join("; "))),
            false => Ok(self),
        }
    }

    fn add_packages(
        &mut self,
        kind: &'static str,
        label: &str,
        paths: impl IntoIterator<Item = narfs_types::StorePath>,
    ) -> Result<()> {
        paths.into_iter().try_for_each(|path| {
            self.label(&path, label);
            self.add_named(path);
            check_count(kind, self.packages.len())
        })
    }

    /// Asks for one tree of all its packages so far, and returns where that will be.
    fn merge_packages(&mut self, context: &Context<'_>, is_needed: bool) -> std::path::PathBuf {
        let dir = context.lookups.merged_dir(&self.packages, is_needed);
        self.pending.merged =
            Some(MergedTree { dir: dir.clone(), paths: self.packages.clone(), is_needed });
        dir
    }

    fn leave_out_for_system(&mut self, name: &str, system: &str) {
        self.pathless.push(name.into());
        self.leave_out(name, &format!("it has no store path for {system}"));
    }
}

/// Reads all that narfs takes from a devbox.json itself, for the fuzz target.
pub fn check_devbox_json(text: &str) -> Result<()> {
    let config = devbox_json::Config::parse(text)?;
    config.hook();
    config.set_variables(&mut Environment::default(), Path::new("/project"));
    Ok(())
}
