use std::io::{self, BufRead, Read, Write};

use crate::{Error, Event, Parser};

/// Reads an archive entry by entry. It consumes nothing beyond the archive's end.
#[derive(Debug)]
pub struct Reader<R> {
    input: R,
    parser: Parser,
    file_is_open: bool,
    failed: bool,
}

/// One node of the tree. A directory comes before its entries.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry<'a, R> {
    /// The names from the root, joined by `/`. The root's path is empty.
    pub path: Vec<u8>,
    /// The node at that path.
    pub item: Item<'a, R>,
}

/// The three kinds of node.
#[derive(Debug)]
pub enum Item<'a, R> {
    /// A directory.
    Directory,
    /// A symlink and its target.
    Symlink(Vec<u8>),
    /// A file, which must be read to its end before the next entry.
    File(FileReader<'a, R>),
}

impl<R: BufRead> Reader<R> {
    /// A reader of the archive at the front of `input`.
    pub fn new(input: R) -> Self {
        Self { input, parser: Parser::default(), file_is_open: false, failed: false }
    }

    /// The next node, or `None` once the whole archive has been read.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_, R>>, Error> {
        self.refuse_after_failure()?;
        if self.file_is_open {
            return Err(Error::Misuse("a file was left half read"));
        }
        while !self.parser.is_done() {
            let event = self.next_event()?;
            let path = self.parser.path().collect::<Vec<_>>().join(&b'/');
            let item = match event {
                Event::Directory => Item::Directory,
                Event::Symlink => Item::Symlink(self.parser.target().to_vec()),
                Event::File { executable, size } => {
                    let offset = self.parser.offset();
                    self.file_is_open = true;
                    self.close_file_if_read()?;
                    Item::File(FileReader { archive: self, executable, size, offset })
                }
                Event::DirectoryEnd | Event::Contents | Event::FileEnd => continue,
            };
            return Ok(Some(Entry { path, item }));
        }
        Ok(None)
    }

    /// The input, placed after the last byte that was parsed.
    pub fn into_inner(self) -> R {
        self.input
    }

    fn refuse_after_failure(&self) -> Result<(), Error> {
        if self.failed { Err(Error::Misuse("it failed earlier")) } else { Ok(()) }
    }

    /// Makes sure that the input's buffer holds at least a byte.
    fn await_input(&mut self) -> Result<(), Error> {
        let error = loop {
            match self.input.fill_buf() {
                Ok([]) => break self.parser.truncated(),
                Ok(_) => return Ok(()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => break error.into(),
            }
        };
        self.failed = true;
        Err(error)
    }

    fn next_event(&mut self) -> Result<Event, Error> {
        loop {
            self.await_input()?;
            let step = self.parser.push(self.input.fill_buf()?);
            let (taken, event) = step.inspect_err(|_| self.failed = true)?;
            self.input.consume(taken);
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    fn close_file_if_read(&mut self) -> Result<(), Error> {
        if self.file_is_open && self.parser.contents_left() == 0 {
            self.next_event()?;
            self.file_is_open = false;
        }
        Ok(())
    }
}

/// The contents of one file.
///
/// The padding and the closing token are checked as the last byte is taken, so reading exactly
/// [`len`](Self::len) bytes is enough.
#[derive(Debug)]
pub struct FileReader<'a, R> {
    archive: &'a mut Reader<R>,
    executable: bool,
    size: u64,
    offset: u64,
}

impl<R: BufRead> FileReader<'_, R> {
    /// How many bytes are left to read: at first, the size of the file.
    pub fn len(&self) -> u64 {
        self.archive.parser.contents_left()
    }

    /// Whether nothing is left to read.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size of the whole file.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether the file is executable.
    pub fn is_executable(&self) -> bool {
        self.executable
    }

    /// Where the contents start in the archive.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next bytes, straight from the input's buffer. They are empty only at the end of the
    /// file.
    pub fn fill_buf(&mut self) -> Result<&[u8], Error> {
        self.archive.refuse_after_failure()?;
        let left = self.len();
        if left == 0 {
            return Ok(&[]);
        }
        self.archive.await_input()?;
        let buffer = self.archive.input.fill_buf()?;
        Ok(&buffer[..left.min(buffer.len() as u64) as usize])
    }

    /// Takes `count` of the bytes that [`fill_buf`](Self::fill_buf) showed.
    pub fn consume(&mut self, count: usize) -> Result<(), Error> {
        if count > self.fill_buf()?.len() {
            self.archive.failed = true;
            return Err(Error::Misuse("more was consumed than was buffered"));
        }
        self.archive.input.consume(count);
        self.archive.parser.skip_contents(count as u64);
        self.archive.close_file_if_read()
    }

    /// Writes the rest of the file to `output`, and says how much that was.
    pub fn copy(&mut self, output: &mut impl Write) -> Result<u64, Error> {
        let total = self.len();
        loop {
            let buffer = self.fill_buf()?;
            let count = buffer.len();
            if count == 0 {
                return Ok(total);
            }
            output.write_all(buffer).inspect_err(|_| self.archive.failed = true)?;
            self.consume(count)?;
        }
    }
}

impl<R: BufRead> Read for FileReader<'_, R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(output)?;
        self.consume(count)?;
        Ok(count)
    }
}
