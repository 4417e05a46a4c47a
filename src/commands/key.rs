use std::fs::Permissions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use narfs_types::SecretKey;
use rustix::rand::{GetRandomFlags, getrandom};

use super::print_line;
use crate::exit::Usage;
use crate::help::example;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Write a new pair of signing keys, which Nix accepts too, and print the public one
    #[command(after_help = example("key generate team-1 --secret team.sec --public team.pub"))]
    Generate {
        /// The name that its signatures carry, such as cache.example.org-1
        name: String,
        /// The new file for the secret key; only you can read it
        #[arg(long, value_name = "FILE")]
        secret: PathBuf,
        /// The new file for the public key
        #[arg(long, value_name = "FILE")]
        public: PathBuf,
    },
}

pub fn run(Command::Generate { name, secret, public }: Command) -> Result<()> {
    if secret == public {
        return Err(Usage("--secret and --public must name different files".into()).into());
    }
    let mut seed = [0; 32];
    // The kernel always fills a buffer of up to 256 bytes.
    rustix::io::retry_on_intr(|| getrandom(&mut seed, GetRandomFlags::empty()))?;
    let key = SecretKey::from_seed(&name, &seed).map_err(|error| Usage(error.to_string()))?;
    create(&secret, 0o600, &key.to_secret_text())?;
    // Half a pair would only be in the way of the next try.
    create(&public, 0o644, &key.public_key().to_string())
        .inspect_err(|_| drop(std::fs::remove_file(&secret)))?;
    print_line(key.public_key())
}

fn create(file: &Path, mode: u32, text: &str) -> Result<()> {
    let failed = || format!("cannot write {}", file.display());
    let dir = std::path::absolute(file).with_context(failed)?.with_file_name("");
    // This error names no temporary file.
    dir.metadata().with_context(failed)?;
    let new = tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(dir);
    let mut new = new.with_context(failed)?;
    new.write_all(text.as_bytes()).and_then(|()| new.as_file().sync_all()).with_context(failed)?;
    match new.persist_noclobber(file).map_err(|it| it.error) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists, and narfs overwrites no key; choose another name", file.display())
        }
        persisted => persisted.map(drop).with_context(failed),
    }
}
