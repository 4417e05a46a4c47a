use std::io::{self, Read, Write};

use crate::{Error, rules};

/// Writes an archive, and refuses whatever a reader would.
///
/// The root's name is empty. The entries of a directory must come in rising order of name.
#[derive(Debug)]
pub struct Writer<W> {
    output: W,
    /// The latest name in each open directory.
    names: Vec<Vec<u8>>,
    is_done: bool,
    /// Whether a node is half written. It stays true if writing fails.
    is_mid_node: bool,
}

impl<W: Write> Writer<W> {
    /// Starts an archive.
    pub fn new(output: W) -> Result<Self, Error> {
        let mut writer = Self { output, names: Vec::new(), is_done: false, is_mid_node: false };
        writer.words(&[rules::MAGIC])?;
        Ok(writer)
    }

    /// Writes a file of `size` bytes, which `contents` must supply.
    pub fn file(
        &mut self,
        name: &[u8],
        executable: bool,
        size: u64,
        contents: impl Read,
    ) -> Result<(), Error> {
        self.open_file(name, executable, size)?;
        if io::copy(&mut contents.take(size), &mut self.output)? != size {
            return Err(Error::Misuse("a file was shorter than its size"));
        }
        self.close_file(size)
    }

    /// Writes a symlink.
    pub fn symlink(&mut self, name: &[u8], target: &[u8]) -> Result<(), Error> {
        rules::check_target(target).map_err(rule_violation)?;
        self.open_node(name, b"symlink")?;
        self.words(&[b"target", target])?;
        self.close_node()
    }

    /// Opens a directory, which takes all nodes up to the matching close.
    pub fn open_directory(&mut self, name: &[u8]) -> Result<(), Error> {
        self.open_node(name, b"directory")?;
        self.names.push(Vec::new());
        self.is_mid_node = false;
        Ok(())
    }

    /// Closes the innermost open directory.
    pub fn close_directory(&mut self) -> Result<(), Error> {
        self.begin_step()?;
        self.names.pop().ok_or(Error::Misuse("no directory is open"))?;
        self.close_node()
    }

    /// The output, once the root is whole.
    pub fn finish(self) -> Result<W, Error> {
        self.is_done.then_some(self.output).ok_or(Error::Misuse("the root is not whole"))
    }

    pub(crate) fn open_file(
        &mut self,
        name: &[u8],
        executable: bool,
        size: u64,
    ) -> Result<(), Error> {
        self.open_node(name, b"regular")?;
        if executable {
            self.words(&[b"executable", b""])?;
        }
        self.words(&[b"contents"])?;
        Ok(self.output.write_all(&size.to_le_bytes())?)
    }

    pub(crate) fn close_file(&mut self, size: u64) -> Result<(), Error> {
        self.pad(size)?;
        self.close_node()
    }

    fn begin_step(&mut self) -> Result<(), Error> {
        if self.is_done || std::mem::replace(&mut self.is_mid_node, true) {
            return Err(Error::Misuse("it is whole already, or failed earlier"));
        }
        Ok(())
    }

    fn open_node(&mut self, name: &[u8], kind: &[u8]) -> Result<(), Error> {
        self.begin_step()?;
        if self.names.len() >= rules::MAX_DEPTH {
            return Err(rule_violation(rules::EXPECTED_DEPTH));
        }
        if let Some(previous) = self.names.last_mut() {
            rules::check_name(name, previous).map_err(rule_violation)?;
            name.clone_into(previous);
            self.words(&[b"entry", b"(", b"name", name, b"node"])?;
        } else if !name.is_empty() {
            return Err(Error::Misuse("the root has no name"));
        }
        Ok(self.words(&[b"(", b"type", kind])?)
    }

    fn close_node(&mut self) -> Result<(), Error> {
        let is_root = self.names.is_empty();
        self.words(if is_root { &[b")"] } else { &[b")", b")"] })?;
        (self.is_done, self.is_mid_node) = (is_root, false);
        Ok(())
    }

    fn words(&mut self, words: &[&[u8]]) -> io::Result<()> {
        words.iter().try_for_each(|word| {
            self.output.write_all(&(word.len() as u64).to_le_bytes())?;
            self.output.write_all(word)?;
            self.pad(word.len() as u64)
        })
    }

    fn pad(&mut self, len: u64) -> io::Result<()> {
        self.output.write_all(&[0; 8][..rules::padding(len)])
    }
}

/// What goes before and after the contents in the NAR of one plain file of `size` bytes.
pub fn around_file(size: u64) -> [Vec<u8>; 2] {
    let write = || {
        let mut writer = Writer::new(Vec::new())?;
        writer.open_file(b"", false, size)?;
        let before = std::mem::take(&mut writer.output);
        writer.close_file(size)?;
        Ok::<_, Error>([before, writer.output])
    };
    write().expect("a root file breaks no rule, and a Vec takes any bytes")
}

fn rule_violation(rule: &str) -> Error {
    io::Error::new(io::ErrorKind::InvalidInput, format!("a NAR needs {rule}")).into()
}
