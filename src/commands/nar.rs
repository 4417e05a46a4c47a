use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use narfs_nar::{Item, Reader};
use serde_json::{Value, json};

const BUFFER_LEN: usize = 256 << 10;
/// The magic bytes of common compression formats, each with the program that unpacks it.
const COMPRESSORS: [(&[u8], &str); 3] =
    [(b"\xfd7zXZ", "xz"), (b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh", "bzip2")];

use crate::help::example;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// List what a NAR holds
    #[command(after_help = example("nar ls tree.nar"))]
    Ls {
        /// The NAR, or - for stdin
        file: PathBuf,
        /// Print a listing as in a binary cache's .ls files
        #[arg(long)]
        json: bool,
    },
    /// Print one file of a NAR
    #[command(after_help = example("nar cat tree.nar bin/tool >tool"))]
    Cat {
        /// The NAR, or - for stdin
        file: PathBuf,
        /// The file's path in it; / if the NAR is that one file
        path: OsString,
    },
    /// Print the NAR of a file, symlink or folder
    #[command(after_help = example("nar pack DIR >tree.nar"))]
    Pack {
        /// What to pack
        path: PathBuf,
    },
}

type Archive = Reader<Box<dyn BufRead>>;

pub fn run(command: Command) -> Result<()> {
    let mut out = BufWriter::with_capacity(BUFFER_LEN, io::stdout().lock());
    match command {
        Command::Ls { file, json: false } => {
            with_archive(&file, |archive| list(archive, &mut out))?
        }
        Command::Ls { file, json: true } => {
            with_archive(&file, |archive| list_as_json(archive, &mut out))?
        }
        Command::Cat { file, path } => {
            with_archive(&file, |archive| cat(archive, path.as_bytes(), &mut out))?
        }
        Command::Pack { path } => drop(narfs_nar::pack(&path, &mut out)?),
    }
    Ok(out.flush()?)
}

fn with_archive(file: &Path, action: impl FnOnce(&mut Archive) -> Result<()>) -> Result<()> {
    let read = || {
        let mut input: Box<dyn BufRead> = match file.to_str() {
            Some("-") => Box::new(io::stdin().lock()),
            _ => Box::new(BufReader::with_capacity(BUFFER_LEN, File::open(file)?)),
        };
        let start = input.fill_buf()?;
        if let Some((_, program)) = COMPRESSORS.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("it is compressed; pipe it through `{program} -dc`, and give - as the file");
        }
        let mut archive = Reader::new(input);
        action(&mut archive)?;
        ensure!(
            archive.into_inner().fill_buf()?.is_empty(),
            "there are bytes after the end of the NAR"
        );
        Ok(())
    };
    read().with_context(|| file.display().to_string())
}

fn list(archive: &mut Archive, out: &mut impl Write) -> Result<()> {
    while let Some(entry) = archive.next_entry()? {
        let (mode, size, link) = match entry.item {
            Item::Directory => ("dr-xr-xr-x", 0, String::new()),
            Item::Symlink(target) => {
                ("lrwxrwxrwx", target.len() as u64, format!(" -> {}", escaped(&target)))
            }
            Item::File(mut file) => {
                let mode = if file.is_executable() { "-r-xr-xr-x" } else { "-r--r--r--" };
                (mode, file.copy(&mut io::sink())?, String::new())
            }
        };
        writeln!(out, "{mode} {size:>12} /{}{link}", escaped(&entry.path))?;
    }
    Ok(())
}

fn list_as_json(archive: &mut Archive, out: &mut impl Write) -> Result<()> {
    let mut root = Value::Null;
    while let Some(entry) = archive.next_entry()? {
        let node = names(&entry.path)
            .fold(&mut root, |parent, name| &mut parent["entries"][json_text(name)]);
        *node = match entry.item {
            Item::Directory => json!({"type": "directory", "entries": {}}),
            Item::Symlink(target) => json!({"type": "symlink", "target": json_text(&target)}),
            Item::File(mut file) => {
                let size = file.copy(&mut io::sink())?;
                let mut node = json!({"type": "regular", "size": size, "narOffset": file.offset()});
                if file.is_executable() {
                    node["executable"] = true.into();
                }
                node
            }
        };
    }
    Ok(writeln!(out, "{}", json!({"version": 1, "root": root}))?)
}

fn cat(archive: &mut Archive, wanted: &[u8], out: &mut impl Write) -> Result<()> {
    let mut is_found = false;
    while let Some(entry) = archive.next_entry()? {
        let is_wanted = names(&entry.path).eq(names(wanted));
        is_found |= is_wanted;
        match entry.item {
            Item::File(mut file) if is_wanted => drop(file.copy(out)?),
            Item::File(mut file) => drop(file.copy(&mut io::sink())?),
            Item::Directory if is_wanted => bail!("{} is a directory", escaped(wanted)),
            Item::Symlink(target) if is_wanted => {
                bail!("{} is a symlink to {}", escaped(wanted), escaped(&target))
            }
            _ => {}
        }
    }
    ensure!(is_found, "it holds no {}; `narfs nar ls` shows what it does", escaped(wanted));
    Ok(())
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

fn json_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| escaped(bytes), str::to_owned)
}

/// Escapes control characters, backslashes and bytes that are not UTF-8.
fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}
