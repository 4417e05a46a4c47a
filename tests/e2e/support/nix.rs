use std::fmt;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use narfs_test_data::leave_out;
use narfs_types::{Hash, NarHasher};

use super::*;

/// Finds something that `scripts/setup` provides.
pub fn installed(name: &str) -> Option<String> {
    let var = |name| std::env::var_os(name).map(PathBuf::from);
    let cache = || var("XDG_CACHE_HOME").unwrap_or_else(|| var("HOME").unwrap().join(".cache"));
    let path = var("NARFS_DEV").unwrap_or_else(|| cache().join("narfs-dev")).join(name);
    if !path.exists() {
        leave_out(&format!("{name} is missing; run scripts/setup"));
        return None;
    }
    path.into_os_string().into_string().ok()
}

/// Finds a program of the system.
pub fn program(name: &str) -> Option<String> {
    let places = ["/usr/sbin", "/usr/bin"].map(|dir| format!("{dir}/{name}"));
    let found = places.into_iter().find(|path| Path::new(path).exists());
    if found.is_none() {
        leave_out(&format!("{name} is missing; run scripts/setup"));
    }
    found
}

const NIX_SETTINGS: &str = "substituters =\nbuild-users-group =\nsandbox-paths =\n\
    fsync-metadata = false\ngc-reserved-space = 0\nnarinfo-cache-positive-ttl = 0\n\
    narinfo-cache-negative-ttl = 0\nextra-experimental-features = nix-command\n";

/// This is one release of Nix.
#[derive(Clone)]
pub struct Nix {
    pub bin: String,
}

impl Nix {
    pub fn find(suite: &str) -> Option<Self> {
        installed(&format!("nix-{suite}/bin/nix"))
            .map(|nix| Self { bin: nix.trim_end_matches("/nix").to_owned() })
    }

    /// Finds a release for tests in which the version does not matter.
    pub fn any() -> Option<Self> {
        Self::find("trixie")
    }

    /// Prepares a bash script that has this Nix on its PATH.
    pub fn shell(&self, lab: &Lab, script: &str) -> Command {
        let mut command = lab.shell(&format!("PATH={}:$PATH\n{script}", self.bin));
        command.env("NIX_CONFIG", NIX_SETTINGS).env("NIX_REMOTE", lab.path("nix-default-store"));
        command
    }

    #[track_caller]
    pub fn sh(&self, lab: &Lab, script: &str) -> Outcome {
        lab.finish(&mut self.shell(lab, script))
    }

    pub fn store(&self, lab: &Lab) -> NixStore {
        let root = lab.fresh("store");
        lab.mkdir(&format!("{root}/nix/store"));
        NixStore { nix: self.clone(), lab: lab.clone(), root }
    }
}

/// This is a real store under a root of its own.
pub struct NixStore {
    pub nix: Nix,
    pub root: String,
    lab: Lab,
}

impl NixStore {
    pub fn any(lab: &Lab) -> Option<Self> {
        Some(Nix::any()?.store(lab))
    }

    pub fn add(&self, name: &str, tree: &Tree) -> StorePath {
        self.add_referring(name, tree, &[])
    }

    pub fn add_referring(&self, name: &str, tree: &Tree, references: &[&StorePath]) -> StorePath {
        let path = path_named(name);
        tree.save(Path::new(&self.real(&path)));
        self.register(&[(&path, references)]);
        path
    }

    pub fn add_all<'a>(&self, trees: impl IntoIterator<Item = &'a Tree>) -> Vec<StorePath> {
        let save = |(number, tree): (usize, &Tree)| {
            let path = path_named(&format!("item-{number}"));
            tree.save(Path::new(&self.real(&path)));
            path
        };
        let paths: Vec<_> = trees.into_iter().enumerate().map(save).collect();
        self.register(&Vec::from_iter(paths.iter().map(|path| (path, &[][..]))));
        paths
    }

    /// Returns where the files of `path` are.
    pub fn real(&self, path: impl fmt::Display) -> String {
        format!("{}{path}", self.root)
    }

    /// Registers paths whose files are in place as valid, with their references.
    pub fn register(&self, paths: &[(&StorePath, &[&StorePath])]) {
        let mut records = String::new();
        for (path, references) in paths {
            let real = self.real(path);
            let Digest(hasher, size) = narfs_nar::pack(real.as_ref(), Digest::default()).unwrap();
            let hash = Hash::from(hasher.finish()).to_base16();
            records += &format!("{path}\n{hash}\n{size}\n\n{}\n", references.len());
            records.extend(references.iter().map(|reference| format!("{reference}\n")));
        }
        let file = self.lab.write(&self.lab.fresh("records"), records);
        self.sh(&format!("nix-store --load-db < {file}")).ok();
    }

    /// Runs a script in which Nix uses this store.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.lab.finish(self.nix.shell(&self.lab, script).env("NIX_REMOTE", &self.root))
    }

    pub fn sign_all(&self, key: &Key) {
        self.sh(&format!("nix store sign --all --key-file {}", key.secret_file)).ok();
    }

    pub fn daemon(&self) -> Daemon {
        self.daemon_at(&self.lab.fresh("daemon.socket"))
    }

    pub fn daemon_at(&self, socket: &str) -> Daemon {
        // Two connections that both set a new database up can find it half written.
        if !self.lab.exists(&format!("{}/nix/var/nix/db/schema", self.root)) {
            self.sh("nix-store --init").ok();
        }
        let mut command = self.nix.shell(&self.lab, "exec nix-daemon");
        command.env("NIX_REMOTE", &self.root).env("NIX_DAEMON_SOCKET_PATH", socket);
        let process = self.lab.spawn(&mut command);
        wait_until("the daemon listens", || UnixStream::connect(socket).is_ok());
        Daemon { socket: socket.to_owned(), process }
    }

    /// Returns the `ssh-ng` URL of this store on `host`.
    pub fn over_ssh(&self, host: &str) -> String {
        let Self { nix: Nix { bin }, root, .. } = self;
        format!("ssh-ng://{host}?remote-program={bin}/nix-daemon&remote-store={root}")
    }
}

#[derive(Default)]
struct Digest(NarHasher, usize);

impl Write for Digest {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        self.1 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A server on a Unix socket is displayed as its store URL.
pub struct Daemon {
    pub socket: String,
    pub process: Process,
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unix://{}", self.socket)
    }
}

/// A signing key is made by Nix, and displayed as the flag that trusts it.
pub struct Key {
    pub secret_file: String,
    pub public: String,
}

impl Key {
    pub fn new(lab: &Lab, nix: &Nix, name: &str) -> Self {
        let file = lab.fresh("key");
        nix.sh(lab, &format!("nix-store --generate-binary-cache-key {name} {file} {file}.pub"))
            .ok();
        Self { public: lab.read(&format!("{file}.pub")), secret_file: file }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--trusted-public-key {}", self.public)
    }
}

/// The corpus is the store of real programs that `scripts/tools/make-corpus` builds.
pub struct Corpus {
    pub dir: String,
    pub env: String,

    manifest: serde_json::Value,
}

impl Corpus {
    pub fn find() -> Option<Self> {
        let file = installed("corpus/corpus.json")?;
        let manifest: serde_json::Value =
            serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        let dir = file.trim_end_matches("/corpus.json").to_owned();
        Some(Self { dir, env: manifest["env"].as_str().unwrap().to_owned(), manifest })
    }

    pub fn store(&self, lab: &Lab, nix: &Nix) -> NixStore {
        NixStore { nix: nix.clone(), lab: lab.clone(), root: format!("{}/store", self.dir) }
    }

    /// Returns the flags that reach the corpus's binary cache.
    pub fn flags(&self) -> String {
        let key = std::fs::read_to_string(format!("{}/key.pub", self.dir)).unwrap();
        format!("--store file://{}/cache-zstd --trusted-public-key {}", self.dir, key.trim())
    }

    pub fn path(&self, package: &str) -> StorePath {
        self.manifest["paths"][package].as_str().unwrap().parse().unwrap()
    }

    /// Runs a workload, which prints 42, with `store` as /nix/store.
    #[track_caller]
    pub fn run(&self, lab: &Lab, store: &str, workload: &str) -> Outcome {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/tools/run-workload");
        lab.finish(lab.command("python3").args([script, &self.dir, store, workload]))
    }
}

/// Returns the prefix that runs a command on the machine's files, but with `dir` as its own /nix.
pub fn with_nix_at(lab: &Lab, dir: &str) -> Option<String> {
    lab.mkdir(dir);
    let others = lab.list("/").into_iter().filter(|name| name != "nix");
    let binds: String = others.map(|name| format!("--dev-bind-try /{name} /{name} ")).collect();
    Some(format!("{} {binds} --bind {dir} /nix --cap-add ALL", program("bwrap")?))
}
