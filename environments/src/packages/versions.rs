//! The version index: the store paths of each attribute at each version that it has had.

use std::collections::BTreeMap;
use std::io::Read;

use narfs_cache::Cache;
use narfs_types::{StorePath, StorePathHash, StorePathName, text};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::loading::{Format, Loader, unavailable};
use super::table::{MAX_LINE_LEN, Table};
use super::{IndexError, IndexLocation, version};
use crate::printable;

const MAX_FILE_MIB: usize = 128;

/// The files of one system.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum VersionFile {
    /// The versions of today.
    Current,
    /// All earlier ones. It is much larger.
    Past,
    /// The outputs other than `out`.
    Outputs,
}

/// One [`VersionFile`], ready to be searched.
#[derive(Debug)]
pub struct VersionTable(Table);

/// One version of an attribute.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Release {
    /// Its version.
    pub version: String,
    /// Its output `out`.
    pub path: StorePath,
}

impl VersionFile {
    /// Its name in the index's folder.
    pub fn name(self, system: &str) -> String {
        match self {
            Self::Current => format!("tip-outpaths-{system}.json"),
            Self::Past => format!("outpaths-{system}.json"),
            Self::Outputs => format!("outs-{system}.json"),
        }
    }

    fn format(self) -> Format {
        Format {
            name: "version index",
            remedy: "check the network, or name another index with --version-index",
            max_mib: MAX_FILE_MIB,
            is_sorted: true,
            to_table: if self == Self::Outputs { table_of_outputs } else { table_of_releases },
        }
    }

    /// Reads such a file.
    pub fn parse(self, mut file: &[u8]) -> Result<VersionTable, IndexError> {
        (self.format().to_table)(&mut file).map(Table::Memory).map(VersionTable)
    }

    /// Gets it as [`PackageIndex::load`](super::PackageIndex::load) gets its own. If it is optional,
    /// a download that has just failed is not tried again.
    pub async fn load(
        self,
        location: &IndexLocation,
        cache: &Cache,
        is_offline: bool,
        is_optional: bool,
    ) -> Result<VersionTable, IndexError> {
        let loader = Loader { format: &self.format(), cache, is_offline, is_optional };
        loader.load(location).await.map(VersionTable)
    }
}

impl VersionTable {
    fn pairs(&self, key: &str) -> Result<Vec<(String, String)>, String> {
        let lines = self.0.lines_after(&format!("{key}\t"));
        let lines = lines.map_err(|error| format!("cannot read the version index: {error}"))?;
        let pairs = lines.iter().filter_map(|line| line.split_once('\t'));
        Ok(pairs.map(|(one, other)| (one.into(), other.into())).collect())
    }

    /// The versions of an attribute, the newest first.
    pub fn releases(&self, attribute: &str) -> Result<Vec<Release>, String> {
        let release = |(version, base_name): (String, String)| {
            Some(Release { version, path: StorePath::from_base_name(&base_name).ok()? })
        };
        let mut all = Vec::from_iter(self.pairs(attribute)?.into_iter().filter_map(release));
        all.sort_by(|one, other| version::compare(&other.version, &one.version));
        Ok(all)
    }

    /// All outputs of a release, by their names.
    pub fn outputs(&self, out: &StorePath) -> Result<BTreeMap<String, StorePath>, String> {
        let sibling = |(output, hash): (String, String)| {
            let path = StorePath::from_base_name(&format!("{hash}-{}-{output}", out.name()));
            Some((output, path.ok()?))
        };
        let siblings = self.pairs(out.hash().as_str())?.into_iter().filter_map(sibling);
        Ok(siblings.chain([("out".into(), out.clone())]).collect())
    }
}

fn read_json<T: DeserializeOwned>(file: &mut dyn Read) -> Result<T, IndexError> {
    let bytes = text::read_bytes(file, MAX_FILE_MIB as u64).map_err(unavailable)?;
    serde_json::from_str(&text::decode(&bytes).map_err(unavailable)?).map_err(|error| {
        unavailable(format!("it is damaged, or of another kind: {}", printable(&error.to_string())))
    })
}

/// Sorts lines of three fields. A field must be fit for the name of a store path.
fn sorted<'a>(
    rows: impl Iterator<Item = (&'a str, &'a str, String)>,
) -> Result<String, IndexError> {
    let is_fit = |field: &str| field.parse::<StorePathName>().is_ok();
    let (mut lines, mut len) = (Vec::new(), 0);
    for (key, name, value) in rows.filter(|(key, name, _)| is_fit(key) && is_fit(name)) {
        let line = format!("{key}\t{name}\t{value}\n");
        // Many short entries under one long key would take far more than their file.
        len += line.len();
        if len > (2 * MAX_FILE_MIB) << 20 {
            return Err(unavailable("it has too many entries"));
        }
        lines.extend((line.len() <= MAX_LINE_LEN).then_some(line));
    }
    lines.sort_unstable();
    Ok(lines.concat())
}

fn table_of_releases(file: &mut dyn Read) -> Result<String, IndexError> {
    #[derive(Deserialize)]
    struct File {
        attrs: BTreeMap<String, BTreeMap<String, Vec<String>>>,
    }
    let File { attrs } = read_json(file)?;
    sorted(attrs.iter().flat_map(|(attribute, versions)| {
        versions.iter().filter_map(move |(version, entry)| {
            let name = entry.get(1).cloned().unwrap_or_else(|| format!("{attribute}-{version}"));
            let path = StorePath::new(entry.first()?.parse().ok()?, name.parse().ok()?);
            Some((&**attribute, &**version, path.base_name()))
        })
    }))
}

fn table_of_outputs(file: &mut dyn Read) -> Result<String, IndexError> {
    let all: BTreeMap<String, BTreeMap<String, String>> = read_json(file)?;
    sorted(all.iter().flat_map(|(out, others)| {
        let others = others.iter().filter(|(_, hash)| hash.parse::<StorePathHash>().is_ok());
        others.map(move |(output, hash)| (&**out, &**output, hash.clone()))
    }))
}
