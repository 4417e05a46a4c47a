use crate::{Error, rules};

/// A part of the archive that the parser has recognised.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// A directory opens. Its entries follow, then [`Event::DirectoryEnd`].
    Directory,
    /// The innermost open directory closes.
    DirectoryEnd,
    /// A whole symlink; see [`Parser::target`].
    Symlink,
    /// A file opens. [`Event::Contents`] follow, then [`Event::FileEnd`].
    File {
        /// Whether the file is executable.
        executable: bool,
        /// The size that the archive announces.
        size: u64,
    },
    /// The bytes just taken are all contents of the open file.
    Contents,
    /// The open file has ended with valid padding and a closing token.
    FileEnd,
}

/// The rules of the format as a state machine that takes input in pieces of any size.
///
/// It holds one word and the names of the open directories, never a file's contents.
#[derive(Debug, Default)]
pub struct Parser {
    state: State,
    offset: u64,
    /// The word being read, with its length and padding.
    word: Vec<u8>,
    /// The latest name in each open directory.
    names: Vec<Vec<u8>>,
    target: Vec<u8>,
    executable: bool,
}

/// The token that the parser expects next.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum State {
    #[default]
    Magic,
    NodeOpen,
    TypeKey,
    Type,
    FileKey,
    ExecutableValue,
    ContentsKey,
    Size,
    Contents {
        left: u64,
        padding: usize,
    },
    Padding(usize),
    FileClose,
    TargetKey,
    Target,
    SymlinkClose,
    EntryOrClose,
    EntryOpen,
    NameKey,
    Name,
    NodeKey,
    EntryClose,
    Done,
    Failed,
}

impl Parser {
    /// Takes bytes from the front of `input` up to the next event, and says how many.
    ///
    /// It takes none once the archive is whole, and fails for good after an error.
    pub fn push(&mut self, input: &[u8]) -> Result<(usize, Option<Event>), Error> {
        let step = self.advance(input);
        if step.is_err() {
            self.state = State::Failed;
        }
        step
    }

    /// Takes all of `input` that belongs to the archive, and says how much that is.
    pub fn skim(&mut self, input: &[u8]) -> Result<usize, Error> {
        let mut taken = 0;
        while taken < input.len() && !self.is_done() {
            taken += self.push(&input[taken..])?.0;
        }
        Ok(taken)
    }

    /// Whether the root has closed.
    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Fails unless the archive is whole. Call it at the end of the input.
    pub fn finish(&self) -> Result<(), Error> {
        self.is_done().then_some(()).ok_or_else(|| self.truncated())
    }

    /// How many bytes have been taken. After [`Event::File`], this is where the contents start.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The names from the root down to the node that was just announced.
    pub fn path(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.names.iter().map(Vec::as_slice).filter(|name| !name.is_empty())
    }

    /// The target of the symlink that was just announced.
    pub fn target(&self) -> &[u8] {
        &self.target
    }

    /// How many bytes of the open file are still to come.
    pub fn contents_left(&self) -> u64 {
        match self.state {
            State::Contents { left, .. } => left,
            _ => 0,
        }
    }

    /// Moves past `count` bytes of contents without seeing them.
    pub(crate) fn skip_contents(&mut self, count: u64) {
        if let State::Contents { left, padding } = self.state {
            let count = count.min(left);
            self.offset += count;
            self.state = Self::in_contents(left - count, padding);
        }
    }

    pub(crate) fn truncated(&self) -> Error {
        Error::Truncated { offset: self.offset, expected: self.expected() }
    }

    fn in_contents(left: u64, padding: usize) -> State {
        match (left, padding) {
            (0, 0) => State::FileClose,
            (0, _) => State::Padding(padding),
            _ => State::Contents { left, padding },
        }
    }

    fn advance(&mut self, input: &[u8]) -> Result<(usize, Option<Event>), Error> {
        match self.state {
            State::Failed => return Err(Error::Misuse("it failed earlier")),
            State::Contents { left, .. } if !input.is_empty() => {
                let count = left.min(input.len() as u64);
                self.skip_contents(count);
                return Ok((count as usize, Some(Event::Contents)));
            }
            _ => {}
        }
        let mut taken = 0;
        while taken < input.len() && !self.is_done() {
            let count = (self.word_len()? - self.word.len()).min(input.len() - taken);
            self.word.extend_from_slice(&input[taken..taken + count]);
            self.offset += count as u64;
            taken += count;
            if self.word.len() == self.word_len()? {
                let event = self.take_word()?;
                self.word.clear();
                if event.is_some() {
                    return Ok((taken, event));
                }
            }
        }
        Ok((taken, None))
    }

    fn announced_len(&self) -> Option<u64> {
        self.word.first_chunk().copied().map(u64::from_le_bytes)
    }

    /// The length of the current word, as far as it is known.
    fn word_len(&self) -> Result<usize, Error> {
        let limit = match self.state {
            State::Padding(len) => return Ok(len),
            State::Size => return Ok(8),
            State::Name => rules::MAX_NAME_LEN,
            State::Target => rules::MAX_TARGET_LEN,
            _ => rules::MAX_KEYWORD_LEN,
        };
        match self.announced_len() {
            None => Ok(8),
            Some(len) if len <= limit as u64 => Ok(8 + len as usize + rules::padding(len)),
            Some(len) => Err(self.malformed(self.expected(), format!("a length of {len} bytes"))),
        }
    }

    fn take_word(&mut self) -> Result<Option<Event>, Error> {
        let len = self.announced_len().unwrap_or(0);
        let (word, padding): (&[u8], &[u8]) = match self.state {
            State::Size => (&[], &[]),
            State::Padding(_) => (&[], &self.word),
            _ => self.word[8..].split_at(len as usize),
        };
        if padding.iter().any(|&byte| byte != 0) {
            return Err(self.malformed("zero padding", quoted(padding)));
        }
        let after_node = |open| if open == 0 { State::Done } else { State::EntryClose };
        let (state, event) = match (self.state, word) {
            (State::Magic, rules::MAGIC) | (State::NodeKey, b"node") => (State::NodeOpen, None),
            (State::NodeOpen, b"(") if self.names.len() >= rules::MAX_DEPTH => {
                return Err(self.malformed(rules::EXPECTED_DEPTH, "more".into()));
            }
            (State::NodeOpen, b"(") => (State::TypeKey, None),
            (State::TypeKey, b"type") => (State::Type, None),
            (State::Type, b"regular") => (State::FileKey, None),
            (State::Type, b"symlink") => (State::TargetKey, None),
            (State::Type, b"directory") => {
                self.names.push(Vec::new());
                (State::EntryOrClose, Some(Event::Directory))
            }
            (State::FileKey, b"executable") => (State::ExecutableValue, None),
            (State::ExecutableValue, b"") => (State::ContentsKey, None),
            (State::FileKey | State::ContentsKey, b"contents") => {
                self.executable = self.state == State::ContentsKey;
                (State::Size, None)
            }
            (State::Size, _) if len.saturating_add(self.offset) <= i64::MAX as u64 => {
                let event = Event::File { executable: self.executable, size: len };
                (Self::in_contents(len, rules::padding(len)), Some(event))
            }
            (State::Size, _) => return Err(self.malformed(self.expected(), len.to_string())),
            (State::Padding(_), _) => (State::FileClose, None),
            (State::FileClose, b")") => (after_node(self.names.len()), Some(Event::FileEnd)),
            (State::TargetKey, b"target") => (State::Target, None),
            (State::Target, target) => {
                rules::check_target(target).map_err(|rule| self.malformed(rule, quoted(target)))?;
                target.clone_into(&mut self.target);
                (State::SymlinkClose, None)
            }
            (State::SymlinkClose, b")") => (after_node(self.names.len()), Some(Event::Symlink)),
            (State::EntryOrClose, b"entry") => (State::EntryOpen, None),
            (State::EntryOrClose, b")") => {
                self.names.pop();
                (after_node(self.names.len()), Some(Event::DirectoryEnd))
            }
            (State::EntryOpen, b"(") => (State::NameKey, None),
            (State::NameKey, b"name") => (State::Name, None),
            (State::Name, name) => {
                let innermost = self.names.len() - 1;
                rules::check_name(name, &self.names[innermost])
                    .map_err(|rule| self.malformed(rule, quoted(name)))?;
                name.clone_into(&mut self.names[innermost]);
                (State::NodeKey, None)
            }
            (State::EntryClose, b")") => (State::EntryOrClose, None),
            _ => return Err(self.malformed(self.expected(), quoted(word))),
        };
        self.state = state;
        Ok(event)
    }

    fn malformed(&self, expected: &'static str, found: String) -> Error {
        Error::Malformed { offset: self.offset - self.word.len() as u64, expected, found }
    }

    fn expected(&self) -> &'static str {
        match self.state {
            State::Magic => "`nix-archive-1`",
            State::NodeOpen | State::EntryOpen => "`(`",
            State::TypeKey => "`type`",
            State::Type => "`regular`, `symlink` or `directory`",
            State::FileKey => "`executable` or `contents`",
            State::ExecutableValue => "an empty word",
            State::ContentsKey => "`contents`",
            State::Size => "a file size below 2^63",
            State::Contents { .. } => "more of the file's contents",
            State::Padding(_) => "zero padding",
            State::FileClose | State::SymlinkClose | State::EntryClose => "`)`",
            State::TargetKey => "`target`",
            State::Target => rules::EXPECTED_TARGET,
            State::EntryOrClose => "`entry` or `)`",
            State::NameKey => "`name`",
            State::Name => rules::EXPECTED_NAME,
            State::NodeKey => "`node`",
            State::Done | State::Failed => "nothing more",
        }
    }
}

fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}
