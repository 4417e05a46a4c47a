//! The index of packages: which store path an attribute or a command stands for.

mod database;
mod loading;
mod names;
mod resolver;
mod table;
mod version;
mod versions;

use std::io;

use narfs_types::StorePath;

pub use loading::IndexLocation;
pub use names::NameError;
pub use resolver::{Indexes, Resolved, resolve};
pub use versions::{Release, VersionFile, VersionTable};

/// The packages of one system.
///
/// It is kept as text, a line for each store path, since scanning that is faster than building
/// any structure from it.
#[derive(Debug, Clone)]
pub struct PackageIndex(String);

/// One store path of the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Package<'a> {
    /// Its attribute in nixpkgs, or that of a package that depends on it.
    pub attribute: &'a str,
    /// The name of the output that it is, such as `out` or `dev`.
    pub output: &'a str,
    /// Whether the attribute names this very path.
    pub is_top_level: bool,
    base_name: &'a str,
    /// The commands, in the form `/a/b/`.
    commands: &'a str,
}

/// Why there is no index.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// It cannot be read or downloaded.
    #[error("{0}")]
    Unavailable(String),
    /// It has to be downloaded, and narfs is offline.
    #[error("it is not in the cache, and narfs is offline; use a lock file, or go online once")]
    Offline,
    /// It is not in the format of nix-index, for this reason.
    #[error("it is not a nix-index database that narfs can read: {0}")]
    Invalid(String),
}

impl From<io::Error> for IndexError {
    fn from(error: io::Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl PackageIndex {
    /// Reads a database that nix-index wrote.
    pub fn from_database(file: impl io::Read) -> Result<Self, IndexError> {
        database::to_table(file).map(Self)
    }

    /// The packages whose line has `text` in it. That is a quick first sieve.
    fn mentioning<'a>(&'a self, text: &str) -> impl Iterator<Item = Package<'a>> {
        self.0.lines().filter(move |line| line.contains(text)).filter_map(Package::from_line)
    }

    /// The packages with this attribute, which starts their lines.
    fn of_attribute(&self, attribute: &str) -> impl Iterator<Item = Package<'_>> {
        let start = format!("\n{attribute}\t");
        let later =
            Vec::from_iter(memchr::memmem::find_iter(self.0.as_bytes(), &start).map(|at| at + 1));
        let lines = [0].into_iter().chain(later).filter_map(|at| self.0[at..].lines().next());
        lines.filter_map(Package::from_line).filter(move |it| it.attribute == attribute)
    }
}

impl<'a> Package<'a> {
    fn from_line(line: &'a str) -> Option<Self> {
        let mut fields = line.split('\t');
        let [attribute, output, level, base_name, commands] = [(); 5].map(|()| fields.next());
        Some(Self {
            attribute: attribute?,
            output: output?,
            is_top_level: level? == "1",
            base_name: base_name?,
            commands: commands?,
        })
    }

    fn to_line(self) -> String {
        let Self { attribute, output, is_top_level, base_name, commands } = self;
        format!("{attribute}\t{output}\t{}\t{base_name}\t{commands}\n", u8::from(is_top_level))
    }

    /// Its store path.
    pub fn path(&self) -> Option<StorePath> {
        StorePath::from_base_name(self.base_name).ok()
    }

    /// The programs in its `bin`.
    pub fn commands(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.commands.split('/').filter(|command| !command.is_empty())
    }

    /// The name by which to ask for just this output.
    pub fn name(&self) -> String {
        match self.output {
            "out" | "bin" => self.attribute.into(),
            output => format!("{}.{output}", self.attribute),
        }
    }

    /// Its version, which in Nix starts at the first hyphen that no letter follows.
    pub fn version(&self) -> &'a str {
        self.name_and_version().1
    }

    fn name_and_version(&self) -> (&'a str, &'a str) {
        let name = self.base_name.split_once('-').map_or("", |(_, name)| name);
        let name =
            name.strip_suffix(self.output).and_then(|it| it.strip_suffix('-')).unwrap_or(name);
        let starts_version = |at: &usize| !name[at + 1..].starts_with(char::is_alphabetic);
        let start = name.match_indices('-').map(|(at, _)| at).find(starts_version);
        start.map_or((name, ""), |at| (&name[..at], &name[at + 1..]))
    }
}
