use std::fs::{self, File};
use std::process::{Child, ChildStdin, Command, ExitStatus};

use rustix::process::{Pid, Signal};

use super::{assert_mentions, wait_until};

/// This is a child whose output goes to files. Dropping it kills it and its descendants.
pub struct Process {
    child: Child,
    command: String,
    output: String,
}

impl Process {
    pub fn spawn(command: &mut Command, output: &str) -> Self {
        command.stdout(File::create(format!("{output}.out")).unwrap());
        command.stderr(File::create(format!("{output}.err")).unwrap());
        let shown = format!("{:?} {:?}", command.get_program(), Vec::from_iter(command.get_args()));
        let child = command.spawn().unwrap_or_else(|error| panic!("{shown}: {error}"));
        Self { child, command: shown, output: output.to_owned() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        send(self.pid(), signal);
    }

    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("stdin was piped")
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn stdout(&self) -> String {
        self.written("out")
    }

    pub fn stderr(&self) -> String {
        self.written("err")
    }

    fn written(&self, extension: &str) -> String {
        let bytes = fs::read(format!("{}.{extension}", self.output)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        wait_until(&format!("{} ends", self.command), || !self.is_running());
        let status = self.child.wait().unwrap();
        let command = self.command.clone();
        Outcome { command, status, stdout: self.stdout(), stderr: self.stderr() }
    }

    pub fn kill(&mut self) {
        if self.is_running() {
            kill_with_descendants(self.pid());
            _ = self.child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let was_running = self.is_running();
        self.kill();
        if was_running && std::thread::panicking() {
            let log = self.stderr();
            let lines = log.lines().filter(|line| !line.starts_with("accepted connection"));
            let latest: Vec<_> = lines.rev().take(12).collect();
            eprintln!("--- {}", self.command);
            latest.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}

#[derive(Debug)]
pub struct Outcome {
    command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Returns the output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> String {
        self.assert_exit(0);
        self.stdout.clone()
    }

    /// The command must have ended with `code` and a message that holds all of `parts`.
    #[track_caller]
    pub fn fails(&self, code: i32, parts: &[&str]) {
        self.assert_exit(code);
        assert_mentions(&self.stderr, parts);
        assert!(!self.stderr.contains("panicked"), "{}", self.stderr);
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    fn assert_exit(&self, code: i32) {
        let Self { command, status, stdout, stderr } = self;
        assert!(status.code() == Some(code), "{command}: {status}\n{stdout:.2000}\n{stderr}");
    }
}

pub fn send(pid: u32, signal: Signal) {
    _ = rustix::process::kill_process(Pid::from_raw(pid as i32).unwrap(), signal);
}

/// Returns the fields of /proc/PID/stat from the state on.
fn stat(pid: u32) -> Option<Vec<String>> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(text.rsplit_once(") ")?.1.split(' ').map(str::to_owned).collect())
}

pub fn is_alive(pid: u32) -> bool {
    stat(pid).is_some_and(|fields| fields[0] != "Z")
}

pub fn is_stopped(pid: u32) -> bool {
    // A thread that has yet to stop can still take a request.
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let mut threads = threads.filter_map(|it| it.file_name().to_str()?.parse().ok());
    threads.all(|thread| stat(thread).is_none_or(|fields| fields[0] == "T"))
}

pub fn children(parent: u32) -> Vec<u32> {
    let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| name.to_str()?.parse().ok());
    pids.filter(|&pid| stat(pid).is_some_and(|fields| fields[1] == parent.to_string())).collect()
}

pub fn kill_with_descendants(pid: u32) {
    // A stopped process can neither replace nor reap its children, so their ids stay theirs.
    send(pid, Signal::STOP);
    children(pid).into_iter().for_each(kill_with_descendants);
    send(pid, Signal::KILL);
}

fn status_field(file: &str, key: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))?;
    line.split_whitespace().next()?.parse().ok()
}

pub fn peak_memory(pid: u32) -> usize {
    status_field(&format!("/proc/{pid}/status"), "VmHWM").unwrap() as usize * 1024
}

/// Counts how often the threads of a process have gone to sleep.
pub fn wakeups(pid: u32) -> u64 {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let files = tasks.map(|task| format!("{}/status", task.path().display()));
    files.filter_map(|file| status_field(&file, "voluntary_ctxt_switches")).sum()
}

pub fn cpu_ticks(pid: u32) -> u64 {
    stat(pid).unwrap()[11..13].iter().map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}
