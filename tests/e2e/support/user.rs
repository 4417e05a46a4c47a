use std::path::Path;
use std::process::Command;

use super::*;

/// This unprivileged user owns the lab, on a machine whose /dev/fuse is open to all.
pub struct User {
    lab: Lab,
    runtime_dir: Option<String>,
}

impl User {
    /// Sets the user up, and changes only the test's own mount namespace.
    pub fn of(lab: &Lab) -> Self {
        lab.sh(&format!(
            "mkdir bin dev; cp {NARFS} bin/; mount -t tmpfs tmpfs dev
             mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; chown 65534 . home"
        ))
        .ok();
        Self { lab: lab.clone(), runtime_dir: None }
    }

    /// The same, with the runtime folder of a login, so that runs share a mount.
    pub fn logged_in(lab: &Lab) -> Self {
        let mut user = Self::of(lab);
        user.sh("mkdir -m 700 runtime").ok();
        user.runtime_dir = Some(lab.path("runtime"));
        user
    }

    /// Lets the user reach a folder that may lie in root's home.
    pub fn grant_access_to(&self, dir: &str) {
        let script = format!(
            "for above in {}; do
               {AS_NOBODY} test -x $above && continue
               mkdir aside; mount --bind {dir} aside; mount -t tmpfs -o mode=755 tmpfs $above
               mkdir -p {dir}; mount --move aside {dir}; break
             done",
            Vec::from_iter(Path::new(dir).ancestors().map(|above| above.to_str().unwrap()))
                .into_iter()
                .rev()
                .collect::<Vec<_>>()
                .join(" ")
        );
        self.lab.sh(&script).ok();
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.lab.command(&format!("{AS_NOBODY} bash -euo pipefail -c"));
        command.arg(script).env("PATH", format!("{}:/usr/bin:/bin", self.lab.path("bin")));
        command.envs(self.runtime_dir.iter().map(|dir| ("XDG_RUNTIME_DIR", dir)));
        command
    }

    pub fn spawn(&self, script: &str) -> Process {
        self.lab.spawn(&mut self.shell(script))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.lab.finish(&mut self.shell(script))
    }
}

impl Drop for User {
    fn drop(&mut self) {
        // A shared mount would stay for ten minutes.
        processes_of(&self.lab)
            .into_iter()
            .filter(|_| self.runtime_dir.is_some())
            .for_each(kill_with_descendants);
        detach(Path::new("/dev/fuse"));
    }
}

/// Returns the processes whose command line or environment names this lab.
pub fn processes_of(lab: &Lab) -> Vec<u32> {
    let mark = format!("HOME={}\0", lab.path("home"));
    let names = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    let is_marked = |pid: &u32| {
        let environment = std::fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        String::from_utf8_lossy(&environment).contains(&mark)
    };
    names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_marked).collect()
}

/// This shell function waits for a file, with no program that a package could have.
pub const AWAIT: &str = "await() { until [ -e $1 ]; do /bin/sleep 0.02; done; }";
