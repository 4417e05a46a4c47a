//! ```text
//! file = "narfs-bundle-1\n" [SIGNATURE] "\n" HEAD-LENGTH(u32) HEAD-SHA256 zstd(head) {zstd(part)}
//! ```

use std::io::{BufRead, BufReader, Read};

use narfs_nar::{Index, IndexBuilder};
use narfs_types::{Grounds, NarHash, PathInfo, SecretKey, Signature, StorePath};
use serde::{Deserialize, Serialize};

use super::BundleError::{self, Invalid};
use crate::disk::StoredInfo;

/// Opens the file, and the signed text. Those of a narinfo and of an index open otherwise.
const MAGIC: &str = "narfs-bundle-1";
const MAX_SIGNATURE_LEN: usize = 1024;
pub const MAX_PREAMBLE_LEN: usize = MAGIC.len() + MAX_SIGNATURE_LEN + 2 + 4 + 32;
pub const MAX_HEAD_LEN: usize = 16 << 20;
/// This holds for a part as it is stored, and for the contents of one that is no tree.
pub const MAX_PART_LEN: u64 = 32 << 20;

/// What stands before the head.
pub struct Preamble {
    pub signature: Option<Signature>,
    pub head_hash: NarHash,
    pub head: std::ops::Range<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Head {
    pub paths: Vec<HeadPath>,
    pub absent: Vec<StorePath>,
    /// The tree of each path, and then the contents.
    pub parts: Vec<Part>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HeadPath {
    #[serde(with = "StoredInfo")]
    pub info: PathInfo,
    pub grounds: Grounds,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Part {
    /// The length and the SHA-256 of the part as it is stored.
    pub size: u64,
    pub hash: NarHash,
    /// What it holds, in order: the number of a path, an offset in its NAR, and a length.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ranges: Vec<(usize, u64, u64)>,
}

pub fn signed_text(head_hash: NarHash) -> String {
    format!("{MAGIC};{head_hash}")
}

impl Preamble {
    /// Reads the start of a file, which must be [`MAX_PREAMBLE_LEN`] bytes or all of it.
    pub fn parse(start: &[u8]) -> Result<Self, BundleError> {
        let mut lines = start.splitn(3, |&byte| byte == b'\n');
        match lines.next().unwrap_or_default() {
            magic if magic == MAGIC.as_bytes() => {}
            magic if MAGIC.as_bytes().starts_with(start) && magic == start => {
                return Err(BundleError::CutShort);
            }
            magic if magic.starts_with(b"narfs-bundle-") => return Err(BundleError::NewerFormat),
            _ => return Err(Invalid("it does not start with narfs-bundle-1")),
        }
        let (signature, rest) = lines.next().zip(lines.next()).ok_or(BundleError::CutShort)?;
        let (len, rest) = rest.split_first_chunk().ok_or(BundleError::CutShort)?;
        let (hash, rest) = rest.split_first_chunk().ok_or(BundleError::CutShort)?;
        let (start, len) = ((start.len() - rest.len()) as u64, u32::from_le_bytes(*len));
        if len as usize > MAX_HEAD_LEN {
            return Err(Invalid("its head is over the limit of 16 MiB"));
        }
        let signature =
            (!signature.is_empty()).then(|| String::from_utf8_lossy(signature).into_owned().into());
        Ok(Self { signature, head_hash: NarHash(*hash), head: start..start + u64::from(len) })
    }

    pub fn for_head(stored_head: &[u8], key: Option<&SecretKey>) -> Vec<u8> {
        let hash = NarHash::of(stored_head);
        let signature = key.map(|key| key.sign(signed_text(hash).as_bytes()).to_string());
        let lines = format!("{MAGIC}\n{}\n", signature.unwrap_or_default());
        [lines.as_bytes(), &(stored_head.len() as u32).to_le_bytes(), &hash.0].concat()
    }
}

/// The buffer grows only as bytes come out, whatever a frame announces.
fn unpack(stored: &[u8], limit: u64) -> Result<Vec<u8>, BundleError> {
    let mut bytes = Vec::with_capacity(limit.min(4 << 20) as usize + 1);
    let read = zstd::Decoder::with_buffer(stored)?.take(limit + 1).read_to_end(&mut bytes);
    read.ok()
        .filter(|&len| len as u64 <= limit)
        .ok_or(Invalid("it unpacks wrongly, or to too much"))?;
    Ok(bytes)
}

impl Head {
    pub fn parse(stored: &[u8], hash: NarHash) -> Result<Self, BundleError> {
        if NarHash::of(stored) != hash {
            return Err(Invalid("its head has the wrong hash"));
        }
        let head: Self = serde_json::from_slice(&unpack(stored, MAX_HEAD_LEN as u64)?)
            .map_err(|_| Invalid("its head is malformed"))?;
        let is_in_its_nar = |&(path, offset, len): &(usize, u64, u64)| {
            let size = head.paths.get(path).map(|path| path.info.nar_size);
            (1..=MAX_PART_LEN).contains(&len)
                && offset.checked_add(len).zip(size).is_some_and(|(end, size)| end <= size)
        };
        let is_sound = |part: &Part| {
            part.ranges.iter().all(is_in_its_nar)
                && part.size.max(part.content_len()) <= MAX_PART_LEN
        };
        let trees = head.parts.get(..head.paths.len());
        if !trees.is_some_and(|it| it.iter().all(|tree| tree.ranges.is_empty()))
            || !head.parts.iter().all(is_sound)
        {
            return Err(Invalid("a part is missing, over the limit of 32 MiB, or outside its NAR"));
        }
        Ok(head)
    }
}

impl Part {
    pub fn content_len(&self) -> u64 {
        self.ranges.iter().map(|(_, _, len)| len).sum()
    }

    fn check(&self, stored: &[u8]) -> Result<(), BundleError> {
        (NarHash::of(stored) == self.hash).then_some(()).ok_or(Invalid("a part has the wrong hash"))
    }

    pub fn open_contents(&self, stored: &[u8]) -> Result<Vec<u8>, BundleError> {
        self.check(stored)?;
        let contents = unpack(stored, self.content_len())?;
        (contents.len() as u64 == self.content_len())
            .then_some(contents)
            .ok_or(Invalid("a part is too short"))
    }

    pub fn open_tree(&self, stored: &[u8], nar_size: u64) -> Result<Index, BundleError> {
        self.check(stored)?;
        let read = || {
            let mut skeleton =
                BufReader::with_capacity(64 << 10, zstd::Decoder::with_buffer(stored).ok()?);
            let mut tree = IndexBuilder::for_skeleton();
            while let chunk @ [_, ..] = skeleton.fill_buf().ok()? {
                tree.push(chunk).ok()?;
                let len = chunk.len();
                skeleton.consume(len);
            }
            (tree.nar_len() == nar_size).then(|| tree.finish().ok())?
        };
        read().ok_or(Invalid("a tree does not fit its path"))
    }
}

/// Checks every part of a bundle against the format, but not its signature.
pub fn check_bundle(file: &[u8]) -> Result<(), BundleError> {
    let preamble = Preamble::parse(&file[..file.len().min(MAX_PREAMBLE_LEN)])?;
    let mut rest = &file[preamble.head.start as usize..];
    let mut take = |len: u64| rest.split_off(..len as usize).ok_or(BundleError::CutShort);
    let head = Head::parse(take(preamble.head.end - preamble.head.start)?, preamble.head_hash)?;
    for (number, part) in head.parts.iter().enumerate() {
        match head.paths.get(number) {
            Some(path) => drop(part.open_tree(take(part.size)?, path.info.nar_size)?),
            None => drop(part.open_contents(take(part.size)?)?),
        }
    }
    Ok(())
}
