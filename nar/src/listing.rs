//! The JSON form of a tree, which binary caches keep beside a narinfo as `HASH.ls`.

use std::io::{self, Write};

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Error, Index, IndexBuilder, NodeKind, Writer};

#[derive(Deserialize)]
struct Document {
    version: u64,
    root: Listed,
}

/// `narOffset` is not read, since the names and sizes decide it.
#[derive(Deserialize)]
struct Listed {
    #[serde(rename = "type")]
    kind: Kind,
    size: Option<u64>,
    #[serde(default)]
    executable: bool,
    target: Option<Box<str>>,
    #[serde(default, deserialize_with = "sorted_entries")]
    entries: Entries,
}

type Entries = Box<[(Box<str>, Listed)]>;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Regular,
    Symlink,
    Directory,
}

/// Unlike a map, this keeps a name that comes twice, so that the writer refuses it.
fn sorted_entries<'de, D: Deserializer<'de>>(input: D) -> Result<Entries, D::Error> {
    struct EntriesVisitor;
    impl<'de> Visitor<'de> for EntriesVisitor {
        type Value = Entries;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("the entries of a directory")
        }

        fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Entries, M::Error> {
            let mut entries: Vec<(Box<str>, Listed)> =
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>()?;
            entries.sort_by(|(one, _), (other, _)| one.cmp(other));
            Ok(entries.into())
        }
    }
    input.deserialize_map(EntriesVisitor)
}

struct Skeleton(IndexBuilder);

impl Write for Skeleton {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn invalid(reason: impl ToString) -> Error {
    Error::Listing(reason.to_string().chars().take(200).flat_map(char::escape_debug).collect())
}

/// Nix writes U+FFFD for bytes that are not UTF-8, and so the true text is unknown.
fn exact(text: &str) -> Result<&[u8], Error> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Error::Misuse("it cannot spell a name or a target"));
    }
    Ok(text.as_bytes())
}

impl Listed {
    fn write(&self, name: &str, writer: &mut Writer<Skeleton>) -> Result<(), Error> {
        let name = exact(name)?;
        match (&self.kind, self.size, &self.target) {
            (Kind::Regular, Some(size), _) => {
                writer.open_file(name, self.executable, size)?;
                writer.close_file(size)
            }
            (Kind::Symlink, _, Some(target)) => writer.symlink(name, exact(target)?),
            (Kind::Directory, ..) => {
                writer.open_directory(name)?;
                self.entries.iter().try_for_each(|(name, entry)| entry.write(name, writer))?;
                writer.close_directory()
            }
            _ => Err(Error::Misuse("a file has no size, or a link no target")),
        }
    }
}

impl Index {
    /// Reads a listing, which must describe a NAR of `nar_size` bytes.
    ///
    /// A true listing gives the very index that its NAR does.
    pub fn from_listing(json: &[u8], nar_size: u64) -> Result<Self, Error> {
        let Document { version, root } = serde_json::from_slice(json).map_err(invalid)?;
        if version != 1 {
            return Err(invalid(format_args!("its version is {version}")));
        }
        let mut writer = Writer::new(Skeleton(IndexBuilder::for_skeleton()))?;
        root.write("", &mut writer).map_err(|error| match error {
            Error::Misuse(reason) => invalid(reason),
            error => invalid(error),
        })?;
        let Skeleton(builder) = writer.finish()?;
        if builder.nar_len() != nar_size {
            return Err(invalid("it does not add up to the size of the NAR"));
        }
        builder.finish()
    }

    /// The listing as Nix writes it. `None` if a name or a target is not UTF-8.
    pub fn to_listing(&self) -> Option<Vec<u8>> {
        let mut json = br#"{"root":"#.to_vec();
        self.list_node(0, &mut json)?;
        json.extend(br#","version":1}"#);
        Some(json)
    }

    fn list_node(&self, number: u32, json: &mut Vec<u8>) -> Option<()> {
        let quote = |json: &mut Vec<u8>, bytes| {
            serde_json::to_writer(json, str::from_utf8(bytes).ok()?).ok()
        };
        match self.node(number)?.kind {
            NodeKind::File { executable, offset, size } => {
                let mode = if executable { r#""executable":true,"# } else { "" };
                write!(json, r#"{{{mode}"narOffset":{offset},"size":{size},"type":"regular"}}"#)
                    .ok()?;
            }
            NodeKind::Symlink(target) => {
                json.extend(br#"{"target":"#);
                quote(json, target)?;
                json.extend(br#","type":"symlink"}"#);
            }
            NodeKind::Directory { entries, .. } => {
                json.extend(br#"{"entries":{"#);
                for entry in entries.clone() {
                    json.extend((entry != entries.start).then_some(b','));
                    quote(json, self.node(entry)?.name)?;
                    json.push(b':');
                    self.list_node(entry, json)?;
                }
                json.extend(br#"},"type":"directory"}"#);
            }
        }
        Some(())
    }
}
