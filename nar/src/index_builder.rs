use bytes::Bytes;
use zerocopy::IntoBytes;

use crate::index::Record;
use crate::{Error, Event, Index, Parser};

/// The size limit of one index, which allows about five million entries with names of common
/// length.
pub const MAX_INDEX_BYTES: usize = 256 << 20;

/// Parses a NAR piece by piece, and makes its [`Index`].
#[derive(Debug)]
pub struct IndexBuilder {
    parser: Parser,
    has_contents: bool,
    /// The nodes that have their numbers. The first element is reserved for the root.
    numbered: Vec<Record>,
    /// Nodes whose directory is still open.
    pending: Vec<Record>,
    /// For each open directory, the position in `pending` at which its entries start.
    open: Vec<usize>,
    strings: Vec<u8>,
    has_failed: bool,
}

impl Default for IndexBuilder {
    fn default() -> Self {
        Self {
            parser: Parser::default(),
            has_contents: true,
            numbered: vec![Record::default()],
            pending: Vec::new(),
            open: Vec::new(),
            strings: Vec::new(),
            has_failed: false,
        }
    }
}

impl IndexBuilder {
    /// A builder that takes what [`Index::write_skeleton`] wrote, and gives the same index.
    pub fn for_skeleton() -> Self {
        Self { has_contents: false, ..Self::default() }
    }

    /// Takes the next bytes. Any after the end of the archive are an error.
    pub fn push(&mut self, input: &[u8]) -> Result<(), Error> {
        self.push_with(input, |_| {})
    }

    /// Takes the next bytes, and passes those that are contents of files to `on_contents`.
    pub fn push_with(&mut self, input: &[u8], on_contents: impl FnMut(&[u8])) -> Result<(), Error> {
        self.refuse_after_failure()?;
        self.parse(input, on_contents).inspect_err(|_| self.has_failed = true)
    }

    fn refuse_after_failure(&self) -> Result<(), Error> {
        if self.has_failed { Err(Error::Misuse("it failed earlier")) } else { Ok(()) }
    }

    fn parse(&mut self, mut input: &[u8], mut on_contents: impl FnMut(&[u8])) -> Result<(), Error> {
        while !input.is_empty() {
            if self.parser.is_done() {
                let (offset, found) = (self.parser.offset(), "more bytes".into());
                return Err(Error::Malformed { offset, expected: "the end", found });
            }
            let (taken, event) = self.parser.push(input)?;
            match event {
                Some(Event::Contents) => on_contents(&input[..taken]),
                Some(Event::File { executable, size }) => {
                    let kind = if executable { Record::EXECUTABLE } else { Record::FILE };
                    self.add(kind, self.parser.offset(), size)?;
                    if !self.has_contents {
                        self.parser.skip_contents(size);
                    }
                }
                Some(Event::Symlink) => {
                    let (start, target) = (self.strings.len(), self.parser.target());
                    self.strings.extend_from_slice(target);
                    self.add(Record::SYMLINK, start as u64, target.len() as u64)?;
                }
                Some(Event::Directory) => {
                    self.add(Record::DIRECTORY, 0, 0)?;
                    self.open.push(self.pending.len());
                }
                Some(Event::DirectoryEnd) => self.close_directory(),
                Some(Event::FileEnd) | None => {}
            }
            input = &input[taken..];
        }
        Ok(())
    }

    /// The length of the NAR so far.
    pub fn nar_len(&self) -> u64 {
        self.parser.offset()
    }

    /// The bytes that the index takes so far.
    pub fn index_len(&self) -> usize {
        (self.numbered.len() + self.pending.len()) * size_of::<Record>() + self.strings.len()
    }

    /// The index, if the archive is whole.
    pub fn finish(mut self) -> Result<Index, Error> {
        self.parser.finish()?;
        self.refuse_after_failure()?;
        self.numbered[0] = self.pending[0];
        self.numbered.shrink_to_fit();
        self.strings.shrink_to_fit();
        Ok(Index {
            records: Bytes::from_owner(Records(self.numbered)),
            strings: self.strings.into(),
        })
    }

    fn add(&mut self, kind: u8, start: u64, len: u64) -> Result<(), Error> {
        let name = self.parser.path().next_back().unwrap_or_default();
        self.pending.push(Record {
            kind,
            name_len: name.len() as u8,
            name_start: (self.strings.len() as u32).into(),
            parent: 0.into(),
            start: start.into(),
            len: len.into(),
        });
        self.strings.extend_from_slice(name);
        if self.index_len() > MAX_INDEX_BYTES {
            return Err(Error::TooManyEntries);
        }
        Ok(())
    }

    fn close_directory(&mut self) {
        let from = self.open.pop().expect("the parser closes only what it opened");
        let (first, count) = (self.numbered.len(), self.pending.len() - from);
        self.numbered.extend(self.pending.drain(from..));
        let mut subdirectories = 0u64;
        for number in first..first + count {
            if self.numbered[number].kind == Record::DIRECTORY {
                subdirectories += 1;
                // The subdirectory has only now got the number that its entries need as their
                // parent.
                for entry in self.numbered[number].entries() {
                    self.numbered[entry as usize].parent = (number as u32).into();
                }
            }
        }
        let directory = &mut self.pending[from - 1];
        directory.start = (first as u64).into();
        directory.len = (subdirectories << 32 | count as u64).into();
    }
}

struct Records(Vec<Record>);

impl AsRef<[u8]> for Records {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}
