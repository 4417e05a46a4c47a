//! A plain folder of stand-ins for one job's commands:
//!
//! ```text
//! ID/script      the stand-in
//! ID/bin/NAME    a link to it for each command
//! ID/job         what its maker needs in order to start a run
//! ID/unlisted    the folders of PATH whose commands are not known yet, a line each
//! ```

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::Access;

use crate::script::plain_script;
use crate::{SearchPathId, write_whole};

/// The name of the folder that has all folders of stand-ins.
pub const STAND_INS_DIR: &str = "stand-ins";
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// A folder may be on the PATH of an editor that has been open for weeks.
const KEPT_UNUSED: Duration = DAY.saturating_mul(90);

/// A folder of stand-ins that belongs to this user.
#[derive(Debug, Clone)]
pub struct StandIns(PathBuf);

impl StandIns {
    /// The folder for `job` and the narfs `program` in `parent`, whether it exists or not.
    pub fn place(parent: &Path, program: &Path, job: &[u8]) -> PathBuf {
        let user = rustix::process::geteuid().as_raw().to_le_bytes();
        let id = SearchPathId::of(&[&user, program.as_os_str().as_encoded_bytes(), job].concat());
        parent.join(id.to_string())
    }

    /// Opens a folder, and notes that it is still in use.
    pub fn open(dir: &Path) -> io::Result<Self> {
        let metadata = dir.symlink_metadata()?;
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        } else if dir.as_os_str().as_encoded_bytes().contains(&b':') {
            return Err(io::Error::other("PATH cannot name a folder with a colon in its name"));
        }
        rustix::fs::access(dir.join("script"), Access::EXEC_OK).map_err(|errno| match errno {
            rustix::io::Errno::ACCESS => {
                io::Error::other("its filesystem forbids running programs")
            }
            errno => errno.into(),
        })?;
        if dir.join("script").metadata()?.len() == 0 {
            // A power cut has left it so, and an empty script would succeed.
            fs::remove_dir_all(dir)?;
            return Err(ErrorKind::NotFound.into());
        } else if metadata.modified()?.elapsed().is_ok_and(|age| age > DAY) {
            // On a read-only disk, nothing removes it either.
            let _ = File::open(dir).and_then(|dir| dir.set_modified(SystemTime::now()));
        }
        Ok(Self(dir.to_owned()))
    }

    /// Makes a folder with no commands yet, unless another process is quicker.
    ///
    /// Its stand-ins ask one of `guards` if that is on their PATH, and run `start` otherwise.
    pub fn create(dir: &Path, job: &[u8], guards: &[&Path], start: &[&OsStr]) -> io::Result<Self> {
        let parent = dir.parent().ok_or(ErrorKind::InvalidInput)?;
        remove_unused(parent);
        let new = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o755))
            .tempdir_in(parent)?;
        fs::create_dir(new.path().join("bin"))?;
        write_whole(&new.path().join("script"), &plain_script(guards, start), 0o755)?;
        // A store's URL or a variable may hold a password.
        write_whole(&new.path().join("job"), job, 0o600)?;
        let renamed = fs::rename(new.path(), dir);
        Self::open(dir).map_err(|error| renamed.err().filter(|_| !dir.exists()).unwrap_or(error))
    }

    /// The job that it was made for.
    pub fn job(&self) -> io::Result<Vec<u8>> {
        fs::read(self.0.join("job"))
    }

    /// The folder to put on PATH.
    pub fn bin(&self) -> PathBuf {
        self.0.join("bin")
    }

    /// Whether a folder of PATH is the [`bin`](Self::bin) of any job.
    pub fn is_bin(folder: &Path) -> bool {
        let mut names = folder.iter().rev();
        names.next().is_some_and(|name| name == "bin")
            && names.next().is_some_and(|id| SearchPathId::parse(id.as_encoded_bytes()).is_some())
            && names.next().is_some_and(|name| name == STAND_INS_DIR)
    }

    /// The folders whose commands it lacks, or `None` if it has not been given any yet.
    pub fn unlisted(&self) -> Option<Vec<String>> {
        let text = fs::read_to_string(self.0.join("unlisted")).ok()?;
        // A power cut can leave a file empty.
        Some(text.strip_suffix("end")?.lines().map(Into::into).collect())
    }

    /// Adds stand-ins.
    pub fn add(&self, commands: &[String]) -> io::Result<()> {
        let is_a_name = |name: &&String| {
            (1..=255).contains(&name.len())
                && !name.contains(['/', '\0'])
                && ![".", ".."].contains(&name.as_str())
        };
        let (script, bin) = (self.0.join("script"), self.bin());
        for link in commands.iter().filter(is_a_name).map(|name| bin.join(name)) {
            // A hard link takes no inode, but a filesystem may have none, or no more.
            let made = fs::hard_link(&script, &link)
                .or_else(|_| std::os::unix::fs::symlink("../script", &link));
            made.or_else(
                |it| if it.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(it) },
            )?;
        }
        Ok(())
    }

    /// Notes that it has the commands of all folders but these.
    pub fn set_unlisted<'a>(&self, folders: impl Iterator<Item = &'a String>) -> io::Result<()> {
        let lines = String::from_iter(folders.flat_map(|folder| [folder, "\n"]));
        write_whole(&self.0.join("unlisted"), format!("{lines}end").as_bytes(), 0o644)
    }

    /// The names in an ordinary folder that may be commands. A missing folder has none.
    pub fn commands_in(dir: &Path) -> io::Result<Vec<String>> {
        let may_run = |it: fs::Metadata| !it.is_dir() && it.mode() & 0o111 != 0;
        let entries = match fs::read_dir(dir) {
            Err(it) if matches!(it.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Vec::new());
            }
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        let commands = entries.into_iter().filter(|entry| entry.metadata().is_ok_and(may_run));
        Ok(commands.filter_map(|entry| entry.file_name().into_string().ok()).collect())
    }
}

/// Those of other users cannot be removed, and stay.
fn remove_unused(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let age =
            entry.metadata().and_then(|it| it.modified()).ok().and_then(|it| it.elapsed().ok());
        if age.is_some_and(|age| age > KEPT_UNUSED) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}
