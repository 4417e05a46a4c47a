use std::path::Path;
use std::process::Command;

use super::*;

/// This unprivileged user owns the lab, on a machine whose /dev/fuse is open to all.
pub struct User {
    lab: Lab,
}

impl User {
    /// Sets the user up, and changes only the test's own mount namespace.
    pub fn of(lab: &Lab) -> Self {
        lab.sh(&format!(
            "mkdir bin dev; cp {NARFS} bin/; mount -t tmpfs tmpfs dev
             mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; chown 65534 . home"
        ))
        .ok();
        Self { lab: lab.clone() }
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
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.lab.finish(&mut self.shell(script))
    }
}

impl Drop for User {
    fn drop(&mut self) {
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
