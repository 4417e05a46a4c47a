use std::fmt;

use super::*;

/// A web server offers a cache that Nix wrote with listings. It is displayed as the flags that reach it.
pub struct Listed {
    pub cache: BinaryCache,
    pub server: FakeHttp,
    pub store: NixStore,
    pub key: Key,
    pub paths: Vec<StorePath>,
}

/// Returns a package that is large enough for its listing to be used. Its program prints `name`.
pub fn package_of(name: &str) -> Tree {
    let program = Tree::program(format!("#!/bin/sh\necho {name}\n"));
    Tree::dir([
        ("bin", Tree::dir([("alias", Tree::symlink(name)), (name, program)])),
        ("share", Tree::dir([("data", Tree::file(noise(1, 100_000))), ("empty", Tree::dir([]))])),
    ])
}

impl Listed {
    pub fn holding(lab: &Lab, trees: &[Tree]) -> Option<Self> {
        let store = NixStore::any(lab)?;
        let (key, paths) = (Key::new(lab, &store.nix, "upstream-1"), store.add_all(trees));
        Some(Self::of(lab, store, key, paths))
    }

    /// Makes a cache of the packages `tool0`, `tool1` and so on.
    pub fn tools(lab: &Lab, count: usize) -> Option<Self> {
        Self::holding(lab, &Vec::from_iter((0..count).map(|n| package_of(&format!("tool{n}")))))
    }

    pub fn of(lab: &Lab, store: NixStore, key: Key, paths: Vec<StorePath>) -> Self {
        store.sign_all(&key);
        let cache = BinaryCache::of(lab, &store, "none&write-nar-listing=true");
        Self { server: FakeHttp::serving(&cache.dir), cache, store, key, paths }
    }

    /// Makes NARs trickle until the gate opens.
    pub fn stall_nars(&self) -> Gate {
        let gate = Gate::default();
        let watcher = gate.watcher();
        self.server.intercept(move |request, response| {
            response.slow_until = request.is_for_nar().then(|| watcher.clone());
        });
        gate
    }

    /// Refuses all NARs until the server is repaired.
    pub fn refuse_nars(&self) {
        self.server.intercept(|request, response| {
            if request.is_for_nar() {
                *response = Response::new(400, "");
            }
        });
    }

    pub fn nars_sent(&self) -> usize {
        self.server.requests(Request::is_for_nar).len()
    }

    pub fn listings_asked_for(&self) -> usize {
        self.server.requests(Request::is_for_listing).len()
    }
}

impl BinaryCache {
    pub fn listing_file(&self, path: &StorePath) -> String {
        format!("{}/{}.ls", self.dir, path.hash())
    }
}

impl Request {
    pub fn is_for_listing(&self) -> bool {
        self.target.ends_with(".ls")
    }
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--store {} {}", self.server, self.key)
    }
}

/// Returns a narfs.lock with a package for each path, and these commands for the first.
pub fn lock_of(paths: &[StorePath], commands: &[&str]) -> String {
    let system = format!("{}-linux", std::env::consts::ARCH);
    let packages = paths.iter().enumerate().map(|(number, path)| {
        let commands = if number == 0 { commands } else { &[] };
        serde_json::json!({"name": path.name(), "systems": {&system: [path]}, "commands": {&system: commands}})
    });
    serde_json::json!({"narfs-lock": 1, "packages": Vec::from_iter(packages)}).to_string()
}
