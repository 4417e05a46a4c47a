use std::fmt;

use narfs_types::PathInfo;

use super::*;

/// A binary cache in a folder is displayed as its `file://` URL.
pub struct BinaryCache {
    pub dir: String,
    lab: Lab,
}

impl BinaryCache {
    pub fn at(lab: &Lab, dir: &str) -> Self {
        Self { dir: lab.path(dir), lab: lab.clone() }
    }

    /// Has Nix write all of `store`.
    pub fn of(lab: &Lab, store: &NixStore, compression: &str) -> Self {
        let cache = Self::at(lab, &lab.fresh("cache"));
        cache.fill(store, compression);
        cache
    }

    /// Has narfs publish the closure of `paths` from the store at `url`.
    pub fn published(lab: &Lab, url: impl fmt::Display, key: &Key, paths: &[StorePath]) -> Self {
        let cache = Self::at(lab, &lab.fresh("published"));
        let flags = format!("--store {url} --no-check-sigs --cache-dir {}", lab.fresh("own"));
        let mut publish = lab.command(&format!("narfs publish --to {cache} {flags}"));
        publish
            .args(["--secret-key", &key.secret_file])
            .args(paths.iter().map(StorePath::to_string));
        lab.finish(&mut publish).ok();
        cache
    }

    /// Writes an unsigned path without the help of Nix. `file` is its NAR in that compression.
    pub fn add_unsigned(&self, info: &PathInfo, compression: &str, file: &[u8]) {
        let PathInfo { path, nar_hash, nar_size, .. } = info;
        let url = format!("nar/{}.nar", path.hash());
        self.lab.write(&format!("{}/nix-cache-info", self.dir), "StoreDir: /nix/store\n");
        self.lab.write(&format!("{}/{url}", self.dir), file);
        let narinfo = format!(
            "StorePath: {path}\nURL: {url}\nCompression: {compression}\n\
             NarHash: {nar_hash}\nNarSize: {nar_size}\nReferences: \n"
        );
        self.lab.write(&self.narinfo_file(path), narinfo);
    }

    /// Writes `count` unsigned paths, each of which is a file that holds its number.
    pub fn add_numbered(&self, count: usize) -> Vec<StorePath> {
        let add = |number: usize| {
            let (info, nar) = described(&format!("item-{number}"), &Tree::file(number.to_string()));
            self.add_unsigned(&info, "none", &nar);
            info.path
        };
        (0..count).map(add).collect()
    }

    pub fn index_file(&self, path: &StorePath) -> String {
        format!("{}/{}", self.dir, self.field(path, "NarfsIndex"))
    }

    pub fn index(&self, path: &StorePath) -> Vec<u8> {
        std::fs::read(self.index_file(path)).unwrap()
    }

    pub fn fill(&self, store: &NixStore, compression: &str) {
        store.sh(&format!("nix copy --all --to '{self}?compression={compression}'")).ok();
    }

    pub fn duplicate(&self) -> Self {
        let copy = Self::at(&self.lab, &self.lab.fresh("cache"));
        self.lab.run(&format!("cp -r --no-preserve=mode {} {}", self.dir, copy.dir)).ok();
        copy
    }

    pub fn paths(&self) -> Vec<StorePath> {
        let names = self.lab.list(&self.dir).into_iter().filter(|name| name.ends_with(".narinfo"));
        let read = |name| self.lab.read(&format!("{}/{name}", self.dir));
        names.map(|name| read(name).parse::<narfs_types::NarInfo>().unwrap().info.path).collect()
    }

    pub fn narinfo_file(&self, path: &StorePath) -> String {
        format!("{}/{}.narinfo", self.dir, path.hash())
    }

    pub fn has(&self, path: &StorePath) -> bool {
        self.lab.exists(&self.narinfo_file(path))
    }

    pub fn field(&self, path: &StorePath, key: &str) -> String {
        let (text, start) = (self.lab.read(&self.narinfo_file(path)), format!("{key}: "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {key} in {text}")).to_owned()
    }

    /// Replaces a narinfo's lines for `key`. An empty value removes them.
    pub fn set_field(&self, path: &StorePath, key: &str, value: &str) {
        let (text, start) = (self.lab.read(&self.narinfo_file(path)), format!("{key}: "));
        let kept: String = text.split_inclusive('\n').filter(|l| !l.starts_with(&start)).collect();
        let added = if value.is_empty() { String::new() } else { format!("{start}{value}\n") };
        self.lab.write(&self.narinfo_file(path), kept + &added);
    }

    pub fn nar_file(&self, path: &StorePath) -> String {
        format!("{}/{}", self.dir, self.field(path, "URL"))
    }

    /// Puts other bytes in place of a NAR's file, and changes only fields that are not signed.
    pub fn replace_nar(&self, path: &StorePath, compression: &str, bytes: impl AsRef<[u8]>) {
        self.lab.write(&self.nar_file(path), bytes);
        self.set_field(path, "Compression", compression);
        self.set_field(path, "FileHash", "");
        self.set_field(path, "FileSize", "");
    }
}

impl fmt::Display for BinaryCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "file://{}", self.dir)
    }
}

/// An upstream consists of a store, its key, and a signed cache of it with no compression.
pub struct Upstream {
    pub store: NixStore,
    pub key: Key,
    pub cache: BinaryCache,
    pub paths: Vec<StorePath>,
}

impl Upstream {
    pub fn holding(lab: &Lab, trees: &[Tree]) -> Option<Self> {
        let store = NixStore::any(lab)?;
        let (key, paths) = (Key::new(lab, &store.nix, "upstream-1"), store.add_all(trees));
        store.sign_all(&key);
        Some(Self { cache: BinaryCache::of(lab, &store, "none"), store, key, paths })
    }

    /// Makes an upstream in which each path is a file that holds its number.
    pub fn numbered(lab: &Lab, count: usize) -> Option<Self> {
        Self::holding(lab, &Vec::from_iter((0..count).map(|n| Tree::file(n.to_string()))))
    }
}

/// A web server offers a cache that narfs has published. It is displayed as the flags that reach it.
pub struct Published {
    pub cache: BinaryCache,
    pub server: FakeHttp,
    pub key: Key,
    pub paths: Vec<StorePath>,
}

impl Published {
    pub fn holding(lab: &Lab, trees: &[Tree]) -> Option<Self> {
        let store = NixStore::any(lab)?;
        let (key, paths) = (Key::new(lab, &store.nix, "publisher-1"), store.add_all(trees));
        let cache = BinaryCache::published(lab, store.daemon(), &key, &paths);
        Some(Self { server: FakeHttp::serving(&cache.dir), cache, key, paths })
    }

    /// Slows the server down, so that narfs fetches little beyond what is read.
    pub fn limit_bandwidth(&self) {
        self.server.intercept(|_, response| response.bytes_per_second = Some(10 * MIB));
    }

    pub fn nar_requests(&self, path: &StorePath) -> Vec<Request> {
        let url = self.cache.field(path, "URL");
        self.server.requests(|request| request.target.ends_with(&url))
    }
}

impl fmt::Display for Published {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--store {} {}", self.server, self.key)
    }
}

/// Pipes bytes through a command.
pub fn filtered(lab: &Lab, command: &str, input: &[u8]) -> Vec<u8> {
    let file = lab.write(&lab.fresh("input"), input);
    lab.sh(&format!("{command} < {file} > {file}.filtered")).ok();
    std::fs::read(format!("{file}.filtered")).unwrap()
}
