//! The signed index that lets a NAR of independent zstd frames be read in part.
//!
//! ```text
//! file = "narfs-index-1\n" SIGNATURE "\n" zstd(body)
//! body = frame length (u32) | for each frame: compressed length (u32), SHA-256 of its content | skeleton
//! ```

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use narfs_nar::{Index, IndexBuilder};
use narfs_types::{Hash, HashAlgo, NarInfo, PathInfo, SecretKey, Signature};

use super::frame_table::invalid;
use super::{BinaryCache, Compression, FrameTable};
use crate::{FileAccess, MemoryBudget, Meter, NarStream, StoreError};

/// Opens the file, and the signed text. A narinfo's signed text opens with `1;`.
const MAGIC: &str = "narfs-index-1";
const URL_KEY: &str = "NarfsIndex";
const MAX_FILE_LEN: usize = 64 << 20;
const COMPRESSION_LEVEL: i32 = 9;

/// An index as it lies in a cache. Nothing in it counts until its signature has been checked.
#[derive(Debug, Clone)]
pub struct SignedIndex {
    signature: Signature,
    body: Bytes,
}

struct ByteCount(u64);

impl Write for ByteCount {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SignedIndex {
    /// Makes and signs the index of a NAR.
    pub fn new(
        info: &PathInfo,
        table: &FrameTable,
        tree: &Index,
        key: &SecretKey,
    ) -> io::Result<Self> {
        let (table, ByteCount(skeleton_len)) =
            (table.to_bytes(), tree.write_skeleton(ByteCount(0))?);
        let mut encoder = zstd::Encoder::new(Vec::new(), COMPRESSION_LEVEL)?;
        // For an unknown length, zstd clears 10 MB of tables, which takes longer than most NARs do.
        encoder.set_pledged_src_size(Some(table.len() as u64 + skeleton_len))?;
        let mut body = BufWriter::new(encoder);
        body.write_all(&table)?;
        let body = tree
            .write_skeleton(body)?
            .into_inner()
            .map_err(io::IntoInnerError::into_error)?
            .finish()?;
        let signature =
            key.sign(Self::signed_text(info, Hash::of(HashAlgo::Sha256, &body)).as_bytes());
        Ok(Self { signature, body: body.into() })
    }

    /// Downloads the index that a narinfo names.
    pub async fn fetch(
        files: &dyn FileAccess,
        narinfo: &NarInfo,
        meter: &Meter,
    ) -> Result<Self, StoreError> {
        Self::of_answer(files.side_file(required_url(narinfo)?, MAX_FILE_LEN, meter).await?)
    }

    /// The same, within a budget for memory.
    pub async fn fetch_within(
        files: &dyn FileAccess,
        narinfo: &NarInfo,
        meter: &Meter,
        memory: Arc<dyn MemoryBudget>,
    ) -> Result<Self, StoreError> {
        let url = required_url(narinfo)?;
        Self::of_answer(files.side_file_within(url, MAX_FILE_LEN, meter, memory).await?)
    }

    fn of_answer(file: Option<Bytes>) -> Result<Self, StoreError> {
        Self::parse(file.ok_or_else(|| StoreError::permanent("the index is missing"))?)
    }

    /// Splits a file into its signature and its body.
    pub fn parse(file: Bytes) -> Result<Self, StoreError> {
        let mut lines = file.splitn(3, |&byte| byte == b'\n');
        match [lines.next(), lines.next(), lines.next()] {
            [Some(magic), Some(signature), Some(body)] if magic == MAGIC.as_bytes() => Ok(Self {
                signature: String::from_utf8_lossy(signature).into_owned().into(),
                body: file.slice_ref(body),
            }),
            _ => Err(invalid(format_args!("it does not open with {MAGIC}"))),
        }
    }

    /// The file that [`parse`](Self::parse) reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        [format!("{MAGIC}\n{}\n", self.signature).as_bytes(), &self.body].concat()
    }

    /// The text that the signature must cover, for the index to be that of this path and this NAR.
    pub fn signed_text(info: &PathInfo, body_hash: Hash) -> String {
        format!("{MAGIC};{};{};{};{body_hash}", info.path, info.nar_hash, info.nar_size)
    }

    /// The signature.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The length of the compressed body.
    pub fn body_len(&self) -> usize {
        self.body.len()
    }

    /// The SHA-256 of the compressed body.
    pub fn body_hash(&self) -> Hash {
        Hash::of(HashAlgo::Sha256, &self.body)
    }

    /// The frames and the tree, which must make a NAR of `nar_size` bytes.
    pub fn decode(&self, nar_size: u64) -> Result<(FrameTable, Index), StoreError> {
        let mut body = BufReader::with_capacity(
            64 << 10,
            Compression::Zstd.decoder(Box::new(&self.body[..]), Box::new(|_| {}))?,
        );
        let (table, mut tree) =
            (FrameTable::read(&mut body, nar_size)?, IndexBuilder::for_skeleton());
        while let chunk @ [_, ..] = body.fill_buf().map_err(invalid)? {
            tree.push(chunk).map_err(invalid)?;
            let len = chunk.len();
            body.consume(len);
        }
        if tree.nar_len() != nar_size {
            return Err(invalid("its tree does not add up to the NAR's size"));
        }
        Ok((table, tree.finish().map_err(invalid)?))
    }

    /// Where a narinfo says that its index is.
    pub fn url_in(narinfo: &NarInfo) -> Option<&str> {
        narinfo.extra.get(URL_KEY).map(String::as_str)
    }
}

fn required_url(narinfo: &NarInfo) -> Result<&str, StoreError> {
    SignedIndex::url_in(narinfo).ok_or_else(|| StoreError::permanent("the narinfo names no index"))
}

impl BinaryCache {
    /// The index that a narinfo names.
    pub async fn index(&self, narinfo: &NarInfo, meter: &Meter) -> Result<SignedIndex, StoreError> {
        SignedIndex::fetch(self, narinfo, meter).await
    }

    /// Stores an index under its own hash, and names it in `narinfo`.
    pub async fn put_index(
        &self,
        narinfo: &mut NarInfo,
        index: &SignedIndex,
    ) -> Result<(), StoreError> {
        let file = index.to_bytes();
        let url = format!("nar/{}.narfs-index", Hash::of(HashAlgo::Sha256, &file).to_nixbase32());
        self.put_file(&url, &file).await?;
        narinfo.extra.insert(URL_KEY.into(), url);
        Ok(())
    }

    /// Bytes of a NAR's file from `range.start` on, or `None` if the server does not do ranges.
    pub async fn nar_range(
        &self,
        narinfo: &NarInfo,
        range: Range<u64>,
    ) -> Result<Option<NarStream>, StoreError> {
        self.range(&narinfo.url, range).await
    }
}
