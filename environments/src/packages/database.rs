//! The database of nix-index.
//!
//! ```text
//! file = "NIXI" VERSION(u64, little-endian) zstd({line})
//! line = METADATA "\0" CHANGE REST "\n"
//! ```
//!
//! A line's text is the start of the previous text, and then `REST`. `CHANGE` says by how much the
//! length of that start has changed: one signed byte, or 0x80 and two bytes, high first. The last
//! byte of `METADATA` is the kind. A package's files come first, then a line of kind `p` with JSON.

use std::io::{BufRead, BufReader, Read};

use narfs_types::StorePath;
use serde::Deserialize;

use super::{IndexError, Package};

const MAGIC: &[u8; 4] = b"NIXI";
const VERSION: u64 = 1;
const MAX_FIELD_LEN: u64 = 64 << 10;
/// The index of all files of nixpkgs unpacks to a quarter of this.
const MAX_UNPACKED_LEN: u64 = 8 << 30;
pub const MAX_TABLE_LEN: usize = 128 << 20;

#[derive(Deserialize)]
struct Described {
    hash: String,
    name: String,
    origin: Origin,
}

#[derive(Deserialize)]
struct Origin {
    attr: String,
    output: String,
    toplevel: bool,
}

fn invalid(reason: &str) -> IndexError {
    IndexError::Invalid(reason.into())
}

/// A name that would break the table or a terminal is of no use to anyone.
fn is_plain(name: &str) -> bool {
    !name.is_empty() && !name.contains(|c: char| c.is_control() || c == '/')
}

pub fn to_table(mut file: impl Read) -> Result<String, IndexError> {
    let mut header = [0; 12];
    file.read_exact(&mut header).map_err(|_| invalid("it is cut short"))?;
    match header.split_at(MAGIC.len()) {
        (magic, _) if magic != MAGIC => return Err(invalid("it does not start with NIXI")),
        (_, version) if version != VERSION.to_le_bytes() => {
            return Err(invalid("it has a newer version; upgrade narfs"));
        }
        _ => {}
    }
    let mut input =
        BufReader::with_capacity(64 << 10, zstd::Decoder::new(file)?).take(MAX_UNPACKED_LEN);
    let (mut table, mut commands) = (String::new(), String::from("/"));
    let (mut metadata, mut text, mut shared) = (Vec::new(), Vec::new(), 0usize);
    while !input.fill_buf()?.is_empty() {
        metadata.clear();
        read_field(&mut input, 0, &mut metadata)?;
        let length = shared.checked_add_signed(read_change(&mut input)?.into());
        shared =
            length.filter(|&it| it <= text.len()).ok_or_else(|| invalid("a line is damaged"))?;
        text.truncate(shared);
        read_field(&mut input, b'\n', &mut text)?;
        match metadata[..] {
            [b'p'] => {
                table += &line_of(&text, &commands)?;
                commands.truncate(1);
            }
            [.., b'x' | b's'] => {
                let name = text.strip_prefix(b"/bin/").and_then(|name| str::from_utf8(name).ok());
                // A name with a dot in front is the inside of a wrapper.
                let name = name.filter(|name| is_plain(name) && !name.starts_with('.'));
                commands.extend(name.iter().flat_map(|name| [name, "/"]));
            }
            _ => {}
        }
        if table.len() + commands.len() > MAX_TABLE_LEN || input.limit() == 0 {
            return Err(invalid("it is over the limit of 128 MiB of names, or 8 GiB in all"));
        }
    }
    if table.is_empty() { Err(invalid("it has no package")) } else { Ok(table) }
}

fn read_field(input: &mut impl BufRead, end: u8, field: &mut Vec<u8>) -> Result<(), IndexError> {
    let room = MAX_FIELD_LEN.saturating_sub(field.len() as u64);
    match (input.take(room).read_until(end, field)?, field.pop()) {
        (1.., Some(last)) if last == end => Ok(()),
        _ => Err(invalid("a line is cut short, or longer than 64 KiB")),
    }
}

fn read_change(input: &mut impl Read) -> Result<i16, IndexError> {
    let mut bytes = [0; 2];
    input.read_exact(&mut bytes[..1])?;
    if bytes[0] != 0x80 {
        return Ok((bytes[0] as i8).into());
    }
    input.read_exact(&mut bytes)?;
    Ok(i16::from_be_bytes(bytes))
}

/// One odd package must not rule out the rest, so it only gives no line.
fn line_of(json: &[u8], commands: &str) -> Result<String, IndexError> {
    let Described { hash, name, origin } =
        serde_json::from_slice(json).map_err(|_| invalid("a package's description is damaged"))?;
    let (base_name, Origin { attr, output, toplevel }) = (&format!("{hash}-{name}"), &origin);
    let is_sound =
        StorePath::from_base_name(base_name).is_ok() && is_plain(attr) && is_plain(output);
    let package = Package { attribute: attr, output, is_top_level: *toplevel, base_name, commands };
    Ok(if is_sound { package.to_line() } else { String::new() })
}
