use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};

use serde_json::Value;

use super::*;

/// The watchdog ends even a busy mount after this many times the limit for a hang.
const MOST_ROUNDS: u32 = 15;
const FUSE_MAGIC: u32 = 0x6573_5546;

/// A `narfs mount` runs in the foreground until this is dropped.
pub struct Mount {
    pub dir: String,
    _watchdog: mpsc::Sender<()>,
    pub process: Process,
    lab: Lab,
}

impl Lab {
    #[track_caller]
    pub fn mount(&self, flags: &str) -> Mount {
        self.mount_with(flags, |_| {})
    }

    #[track_caller]
    pub fn mount_with(&self, flags: &str, prepare: impl FnOnce(&mut Command)) -> Mount {
        let dir = self.mkdir(&self.fresh("mnt"));
        let mut command = self.command(&format!("narfs mount {dir} {flags}"));
        prepare(&mut command);
        Mount::start(self, &dir, &mut command)
    }
}

impl Mount {
    #[track_caller]
    pub fn start(lab: &Lab, dir: &str, command: &mut Command) -> Self {
        let mut process = lab.spawn(command);
        wait_until("the mount is there", || {
            assert!(process.is_running(), "narfs ended: {}", process.stderr());
            // One call must see both, since narfs may remove a dead mount between two.
            rustix::fs::statfs(dir).is_ok_and(|it| it.f_type as u32 == FUSE_MAGIC)
        });
        // Only the end of narfs frees a test that is stuck in a system call.
        let (watchdog, dropped) = mpsc::channel();
        let pid = process.pid();
        std::thread::spawn(move || {
            let activity = || Vec::from_iter(children(pid).into_iter().map(|it| (it, wakeups(it))));
            // A slow machine may need long, so a mount that is busy gets more time.
            let mut earlier = Vec::new();
            for round in 1.. {
                if dropped.recv_timeout(HANG_LIMIT) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
                let now = activity();
                if round == MOST_ROUNDS || (round >= 3 && now == earlier) {
                    eprintln!("the mount hung, and was killed");
                    return kill_with_descendants(pid);
                }
                earlier = now;
            }
        });
        Self { dir: dir.to_owned(), _watchdog: watchdog, process, lab: lab.clone() }
    }

    /// Returns where something under /nix/store appears in this mount.
    pub fn at(&self, path: impl ToString) -> String {
        path.to_string().replacen("/nix/store", &self.dir, 1)
    }

    pub fn stat(&self, path: impl ToString) -> Result<fs::Metadata, Errno> {
        errno(fs::symlink_metadata(self.at(path)))
    }

    /// Looks a path up, and reads nothing of it.
    pub fn touch(&self, path: impl ToString) -> Result<(), Errno> {
        self.stat(path).map(drop)
    }

    pub fn bytes(&self, path: impl ToString) -> Result<Vec<u8>, Errno> {
        errno(fs::read(self.at(path)))
    }

    pub fn read(&self, path: impl ToString) -> Result<String, Errno> {
        self.bytes(path).map(|bytes| String::from_utf8(bytes).unwrap())
    }

    /// Asserts that a file has the same bytes as `contents` in `range`, and reads only those.
    #[track_caller]
    pub fn assert_reads(&self, path: impl ToString, contents: &[u8], range: Range<usize>) {
        let (file, mut found) = (fs::File::open(self.at(path)).unwrap(), vec![0; range.len()]);
        file.read_exact_at(&mut found, range.start as u64).unwrap();
        assert!(found == contents[range.clone()], "wrong bytes in {range:?}");
    }

    /// Gives narfs several round trips to measure, since one slow answer makes it read far ahead.
    pub fn measure_link(&self) {
        for number in 0..8 {
            assert_eq!(self.touch(path_named(&format!("measure-{number}"))), Err(Errno::NOENT));
        }
    }

    /// Starts a program that prints a file, so that the test is not the one to wait for narfs.
    ///
    /// Use it before an unmount too: another test's child may inherit what this process opens.
    pub fn cat(&self, path: impl ToString) -> Process {
        self.lab.spawn(self.lab.command("cat").arg(self.at(path)))
    }

    #[track_caller]
    pub fn assert_holds(&self, path: &StorePath, tree: &Tree) {
        let found = Tree::load(Path::new(&self.at(path)));
        let found = found.unwrap_or_else(|error| panic!("{path}: {error}"));
        assert!(found == *tree, "{path} differs: {:.600}", format!("{found:?}"));
    }

    /// Makes the next read of a file ask narfs again.
    pub fn drop_pages(&self, path: impl ToString) {
        let file = fs::File::open(self.at(path)).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }

    pub fn listing(&self) -> Vec<StorePath> {
        let names = self.lab.list(&self.dir);
        names.iter().map(|name| StorePath::from_base_name(name).unwrap()).collect()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.lab.run(&format!("narfs status {} --json", self.dir)).json()
    }

    #[track_caller]
    pub fn count(&self, key: &str) -> usize {
        self.status()[key].as_u64().unwrap_or_else(|| panic!("no {key} in the status")) as usize
    }

    /// Sends one of narfs's own requests, and returns the answer.
    pub fn ask(&self, request: &str) -> String {
        let answer = narfs_sys::request(fs::File::open(&self.dir).unwrap(), request.as_bytes());
        String::from_utf8(answer.unwrap()).unwrap()
    }

    /// Returns the id of the process that answers the kernel.
    #[track_caller]
    pub fn worker(&self) -> u32 {
        self.count("pid") as u32
    }

    /// Waits until a process other than `worker` answers the kernel, and returns its id.
    #[track_caller]
    pub fn wait_for_next_worker(&self, worker: u32) -> u32 {
        let mut next = worker;
        wait_until("another process serves", || {
            let status = self.lab.run(&format!("narfs status --json {}", self.dir));
            if status.status.success() {
                next = status.json()["pid"].as_u64().unwrap() as u32;
            }
            next != worker
        });
        next
    }

    /// Sends `signal` so that the worker is replaced, and waits until the old one has ended.
    #[track_caller]
    pub fn replace_worker(&self, signal: Signal) {
        let worker = self.worker();
        send(if signal == Signal::HUP { self.process.pid() } else { worker }, signal);
        self.wait_for_next_worker(worker);
        wait_until("the old worker has ended", || !is_alive(worker));
    }

    pub fn log(&self) -> String {
        self.process.stderr()
    }

    /// Returns the log's error lines about `path`.
    pub fn errors_about(&self, path: &StorePath) -> Vec<String> {
        let is_wanted = |line: &&str| line.contains("ERROR") && line.contains(&path.base_name());
        self.log().lines().filter(is_wanted).map(str::to_owned).collect()
    }

    /// Asserts that a lookup of `path` gives EIO and one log line with the path and all of `parts`.
    #[track_caller]
    pub fn assert_refuses(&self, path: &StorePath, parts: &[&str]) {
        let earlier = self.errors_about(path).len();
        assert_eq!(self.touch(path), Err(Errno::IO), "{path}");
        let errors = self.errors_about(path);
        assert_eq!(errors.len(), earlier + 1, "{}", self.log());
        assert_mentions(&errors[earlier], parts);
        assert!(!self.listing().contains(path));
    }

    #[track_caller]
    pub fn stop(mut self) {
        self.process.signal(Signal::TERM);
        self.process.wait().ok();
        assert!(!is_mounted(&self.dir));
    }

    /// Kills all of narfs, which leaves a dead mount.
    pub fn crash(&mut self) {
        self.process.kill();
        wait_until("the mount is dead", || rustix::fs::statvfs(&self.dir).is_err());
    }
}

/// Ends a mount that was started with `--daemon`, whatever became of the test.
pub struct Detached<'a>(pub &'a Lab, pub &'a str);

impl Drop for Detached<'_> {
    fn drop(&mut self) {
        let output = self.0.command("timeout 10 narfs status --json").arg(self.1).output().unwrap();
        let status: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
        if let Some(pid) = status["supervisor_pid"].as_u64() {
            kill_with_descendants(pid as u32);
        }
    }
}
