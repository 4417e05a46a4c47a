//! Making a path's NAR from another build of it, in which only store hashes differ.
//!
//! Nothing here is believed. The result counts only if it has the hash of the trusted info or index.

mod rewriter;

use std::io::{self, BufWriter, Read, Write};
use std::ops::Range;

use narfs_nar::{NodeKind, Writer};
use narfs_store_client::NarFile;
use narfs_types::{NarHasher, PathInfo};

use crate::Entry;
use rewriter::{LONGEST_MATCH, Rewriter, Rewriting};

const BUFFER_LEN: usize = 256 << 10;

/// An earlier build, and the replacements that may turn it into a new one.
pub struct Rebuild {
    earlier: Entry,
    rewriter: Rewriter,
}

/// A range of an entry's NAR as a reader.
struct Part<'a>(&'a Entry, Range<u64>);

impl Read for Part<'_> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let Self(entry, range) = self;
        let bytes = entry
            .read_at(range.start, (range.end - range.start).min(output.len() as u64) as usize)?;
        output[..bytes.len()].copy_from_slice(&bytes);
        range.start += bytes.len() as u64;
        Ok(bytes.len())
    }
}

/// Passes what is written to a function, which may fail.
pub struct Sink<F>(pub F);

impl<F: FnMut(&[u8]) -> io::Result<()>> Write for Sink<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Rebuild {
    pub fn new(earlier: Entry, new: &PathInfo) -> Self {
        Self { rewriter: Rewriter::between(earlier.info(), new), earlier }
    }

    /// Whether the rebuilt NAR has the hash of `info`. Blocks.
    pub fn is_right(&self, info: &PathInfo) -> bool {
        let mut hasher = NarHasher::default();
        let written = self.write_nar(Sink(|bytes: &[u8]| {
            hasher.update(bytes);
            Ok(())
        }));
        written.is_ok() && hasher.finish() == info.nar_hash
    }

    /// Writes the rebuilt NAR. Blocks.
    pub fn write_nar(&self, mut output: impl Write) -> io::Result<()> {
        let index = self.earlier.index();
        let mut names = (0..index.node_count()).filter_map(|it| Some(index.node(it)?.name));
        if names.all(|name| name.len() < 32 || self.rewriter.rewritten(name) == name) {
            return self.read(0..self.earlier.info().nar_size).write_to(&mut output);
        }
        // New hashes in names can change the order of a directory's entries.
        let mut writer = Writer::new(BufWriter::with_capacity(BUFFER_LEN, output))?;
        self.write_node(0, b"", &mut writer)?;
        writer.finish()?.flush()
    }

    fn read(&self, range: Range<u64>) -> Rewriting<'_, Part<'_>> {
        let len = (range.end - range.start).min(BUFFER_LEN as u64) as usize;
        Rewriting::new(&self.rewriter, Part(&self.earlier, range), len)
    }

    fn write_node(
        &self,
        number: u32,
        name: &[u8],
        writer: &mut Writer<impl Write>,
    ) -> io::Result<()> {
        let index = self.earlier.index();
        match index.node(number).ok_or(io::ErrorKind::InvalidData)?.kind {
            NodeKind::File { executable, offset, size } => {
                writer.file(name, executable, size, self.read(offset..offset + size))?
            }
            NodeKind::Symlink(target) => writer.symlink(name, &self.rewriter.rewritten(target))?,
            NodeKind::Directory { entries, .. } => {
                let renamed = |it| Some((self.rewriter.rewritten(index.node(it)?.name), it));
                let mut entries = Vec::from_iter(entries.filter_map(renamed));
                entries.sort();
                writer.open_directory(name)?;
                entries.iter().try_for_each(|(name, it)| self.write_node(*it, name, writer))?;
                writer.close_directory()?;
            }
        }
        Ok(())
    }

    /// One range of the rebuilt NAR. `None` if the earlier build lacks those bytes. Blocks.
    pub fn range(&self, range: Range<u64>) -> Option<Vec<u8>> {
        let read = |range: Range<u64>| {
            self.earlier.read_at(range.start, (range.end - range.start) as usize).ok()
        };
        let (inside, margin) = (read(range.clone())?, LONGEST_MATCH as u64);
        // A hash may lie across either end, though a partial entry may lack what is beyond.
        let before = read(range.start.saturating_sub(margin)..range.start).unwrap_or_default();
        let after = read(range.end..range.end + margin).unwrap_or_default();
        let all = self.rewriter.rewritten(&[&before[..], &inside, &after].concat());
        Some(all[before.len()..][..inside.len()].to_vec())
    }
}
