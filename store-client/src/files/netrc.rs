use std::fs::File;
use std::path::Path;
use std::str::FromStr;
use std::{fmt, io};

use narfs_types::{ParseError, text};

const MAX_FILE_MIB: u64 = 4;

/// The passwords of a netrc file, in curl's format. Neither `Debug` nor an error shows one.
#[derive(Default, Clone)]
pub struct Netrc(Vec<Entry>);

#[derive(Default, Clone)]
struct Entry {
    /// The host name, or `None` for the `default` entry.
    machine: Option<String>,
    login: String,
    password: String,
}

impl Netrc {
    /// Reads a file. One that is missing counts as empty. This call blocks.
    pub fn read(file: &Path) -> io::Result<Self> {
        let bytes = match File::open(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            opened => text::read_bytes(opened?, MAX_FILE_MIB)?,
        };
        text::decode(&bytes).and_then(|text| text.parse()).map_err(io::Error::other)
    }

    /// The login and password for `host`: its first entry's, or else the default ones.
    pub fn credentials(&self, host: &str) -> Option<(&str, &str)> {
        self.named(host).or_else(|| self.find(|entry| entry.machine.is_none()))
    }

    /// The login and password of the first entry that names `host`, ignoring the `default` entry.
    pub(crate) fn named(&self, host: &str) -> Option<(&str, &str)> {
        let host = host.trim_matches(['[', ']']);
        self.find(|entry| {
            entry.machine.as_ref().is_some_and(|machine| machine.eq_ignore_ascii_case(host))
        })
    }

    fn find(&self, is_match: impl Fn(&Entry) -> bool) -> Option<(&str, &str)> {
        self.0.iter().find(|entry| is_match(entry)).map(|entry| (&*entry.login, &*entry.password))
    }
}

impl FromStr for Netrc {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut words = Words { text, rest: text };
        let mut entries: Vec<Entry> = Vec::new();
        while let Some(keyword) = words.keyword()? {
            match (keyword.to_lowercase().as_str(), entries.last_mut()) {
                ("machine", _) => {
                    entries.push(Entry { machine: Some(words.value()?), ..Entry::default() })
                }
                ("default", _) => entries.push(Entry::default()),
                ("login", Some(entry)) => entry.login = words.value()?,
                ("password", Some(entry)) => entry.password = words.value()?,
                ("login" | "password" | "account", _) => drop(words.value()?),
                // A macro runs up to an empty line.
                ("macdef", _) => {
                    words.rest = words.rest.split_once("\n\n").map_or("", |(_, rest)| rest)
                }
                // Unknown words are skipped, as in curl.
                _ => {}
            }
        }
        Ok(Self(entries))
    }
}

struct Words<'a> {
    text: &'a str,
    rest: &'a str,
}

impl Words<'_> {
    /// Reads the next keyword. `#` opens a comment only here, since a password may start with it.
    fn keyword(&mut self) -> Result<Option<String>, ParseError> {
        while let Some(comment) = self.rest.trim_start().strip_prefix('#') {
            self.rest = comment.split_once('\n').map_or("", |(_, rest)| rest);
        }
        if self.rest.trim_start().is_empty() { Ok(None) } else { self.value().map(Some) }
    }

    fn value(&mut self) -> Result<String, ParseError> {
        let rest = self.rest.trim_start();
        let Some(quoted) = rest.strip_prefix('"') else {
            let word = rest
                .split_whitespace()
                .next()
                .ok_or_else(|| self.invalid("a keyword has no value"))?;
            self.rest = &rest[word.len()..];
            return Ok(word.to_owned());
        };
        let (mut word, mut chars) = (String::new(), quoted.chars());
        loop {
            word.push(match chars.next().ok_or_else(|| self.invalid("a quote is not closed"))? {
                '"' => break,
                '\\' => match chars.next().unwrap_or('\\') {
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    other => other,
                },
                other => other,
            });
        }
        self.rest = chars.as_str();
        Ok(word)
    }

    fn invalid(&self, reason: &str) -> ParseError {
        let line = 1 + self.text[..self.text.len() - self.rest.len()].matches('\n').count();
        ParseError::unquoted("netrc", format!("line {line}: {reason}"))
    }
}

impl fmt::Debug for Netrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Netrc({} entries)", self.0.len())
    }
}
