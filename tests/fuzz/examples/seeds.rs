//! Writes each target's seeds into a folder of its name, under the folder that is given.

use std::path::PathBuf;
use std::{fs, io};

fn main() -> io::Result<()> {
    let root = std::env::args_os().nth(1).map(PathBuf::from);
    let root = root.ok_or_else(|| io::Error::other("usage: seeds DIR"))?;
    for (name, _, seeds) in narfs_fuzz::seeds::targets().unwrap_or_default() {
        fs::create_dir_all(root.join(name))?;
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(root.join(name).join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
