use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use crate::{Hash, ParseError, PathInfo, Signature, StorePath};

/// Narinfos are kept in memory, so their size is bounded. Only the references have a reason to be
/// long.
const MAX_LEN_WITHOUT_REFERENCES: usize = 64 << 10;

/// A binary cache's `<hash>.narinfo`: path info, and where the NAR is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NarInfo {
    /// The part that signatures cover, and the deriver and content address.
    pub info: PathInfo,
    /// The NAR's file, relative to the cache or absolute.
    pub url: String,
    /// The name of the file's compression.
    pub compression: String,
    /// The hash of the compressed file, which no signature covers.
    pub file_hash: Option<Hash>,
    /// The size of the compressed file, which no signature covers.
    pub file_size: Option<u64>,
    /// The keys that Nix ignores, which no signature covers.
    pub extra: BTreeMap<String, String>,
}

impl NarInfo {
    /// A narinfo with no file hash or size.
    pub fn new(info: PathInfo, url: String, compression: String) -> Self {
        Self { info, url, compression, file_hash: None, file_size: None, extra: BTreeMap::new() }
    }
}

impl FromStr for NarInfo {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason: String| ParseError::unquoted("narinfo", reason);
        let mut fields = BTreeMap::<&str, &str>::new();
        let (mut signatures, mut len) = (Vec::new(), 0);
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty()) {
            let (key, value) = line
                .split_once(':')
                .ok_or_else(|| invalid(format!("line {number} is not `Key: value`")))?;
            len += if key == "References" { 0 } else { line.len() };
            if len > MAX_LEN_WITHOUT_REFERENCES {
                return Err(invalid("references aside, it exceeds the limit of 64 KiB".into()));
            } else if key == "Sig" {
                signatures.push(Signature::from(value.trim().to_owned()));
            } else if let Some(earlier) = fields.insert(key, value.trim())
                && !earlier.is_empty()
                && matches!(key, "References" | "CA")
            {
                return Err(invalid(format!("line {number} is a second {key}")));
            }
        }
        // A file cut inside its last line could pass for one that lists fewer references.
        if !text.ends_with('\n') {
            return Err(invalid("it does not end with a newline".into()));
        }

        let mut take = |key: &str| fields.remove(key).filter(|value| !value.is_empty());
        let mut need = |key: &str| take(key).ok_or_else(|| invalid(format!("{key} is missing")));
        let size = |text: &str| {
            text.parse::<u64>().map_err(|error| ParseError::new("size", text, error.to_string()))
        };
        let path = need("StorePath")?.parse()?;
        let mut info = PathInfo::new(path, need("NarHash")?.parse()?, size(need("NarSize")?)?);
        if info.nar_size == 0 {
            return Err(invalid("NarSize is 0".into()));
        }
        let url = need("URL")?.to_owned();
        let references = take("References").unwrap_or_default().split_whitespace();
        info.references = references.map(StorePath::from_base_name).collect::<Result<_, _>>()?;
        let deriver = take("Deriver").filter(|name| *name != "unknown-deriver");
        info.deriver = deriver.map(StorePath::from_base_name).transpose()?;
        info.ca = take("CA").map(str::parse).transpose()?;
        info.signatures = signatures.into_iter().collect();
        Ok(Self {
            info,
            url,
            compression: take("Compression").unwrap_or("bzip2").to_owned(),
            file_hash: take("FileHash").map(str::parse).transpose()?,
            file_size: take("FileSize").map(size).transpose()?,
            extra: fields.into_iter().map(|(key, value)| (key.into(), value.into())).collect(),
        })
    }
}

impl fmt::Display for NarInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let info = &self.info;
        writeln!(f, "StorePath: {}\nURL: {}", info.path, self.url)?;
        writeln!(f, "Compression: {}", self.compression)?;
        if let Some(hash) = &self.file_hash {
            writeln!(f, "FileHash: {hash}")?;
        }
        if let Some(size) = &self.file_size {
            writeln!(f, "FileSize: {size}")?;
        }
        writeln!(f, "NarHash: {}\nNarSize: {}", info.nar_hash, info.nar_size)?;
        let references: Vec<_> = info.references.iter().map(StorePath::base_name).collect();
        writeln!(f, "References: {}", references.join(" "))?;
        if let Some(path) = &info.deriver {
            writeln!(f, "Deriver: {}", path.base_name())?;
        }
        // Any string passes for a signature on the wire, and a line break in one would forge keys.
        let mut signatures = info.signatures.iter().filter(|signature| signature.is_well_formed());
        signatures.try_for_each(|signature| writeln!(f, "Sig: {signature}"))?;
        if let Some(ca) = &info.ca {
            writeln!(f, "CA: {ca}")?;
        }
        self.extra.iter().try_for_each(|(key, value)| writeln!(f, "{key}: {value}"))
    }
}
