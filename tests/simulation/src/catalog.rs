//! The packages of all worlds. Each has two builds, in every form in which a source may send them.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use narfs_nar::{Index, IndexBuilder, Writer};
use narfs_store_client::{Frame, FrameTable, SignedIndex};
use narfs_types::{Hash, HashAlgo, NarHash, PathInfo, SecretKey, StorePath};

const NAMES: [&str; 8] = ["glibc", "zlib", "data", "shell", "tool", "editor", "docs", "env"];
const FRAME_LEN: usize = 64 << 10;
/// Every place at which some build has a node, and one at which none has.
pub const PLACES: [&str; 10] = [
    "",
    "bin",
    "bin/link",
    "bin/tool",
    "bin/extra",
    "lib",
    "lib/libc.so.6",
    "lib/large",
    "lib/empty",
    "absent",
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Node {
    Directory,
    File(Bytes),
    Link(String),
}

/// The nodes by place. The root's place is empty.
pub type Tree = BTreeMap<&'static str, Node>;

pub struct Build {
    pub tree: Tree,
    pub info: PathInfo,
    pub nar: Bytes,
    pub listing: Bytes,
    /// It hides `bin/tool`.
    pub false_listing: Bytes,
    pub frames: Bytes,
    pub index: Bytes,
}

pub struct Package {
    pub path: StorePath,
    pub builds: [Build; 2],
}

/// The packages, and the key that signs them.
pub struct Catalog {
    pub(crate) key: SecretKey,
    pub(crate) packages: Vec<Package>,
}

impl Default for Catalog {
    fn default() -> Self {
        let key = "example-1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ==";
        let (key, mut rng): (SecretKey, _) = (key.parse().unwrap(), Rng::with_seed(0));
        let paths = NAMES.map(|name| {
            let hash = Hash::of(HashAlgo::Sha1, name.as_bytes()).to_nixbase32();
            StorePath::from_base_name(&format!("{hash}-{name}-1.0")).unwrap()
        });
        let package = |number: usize| {
            let references = &paths[..number.min(3)];
            let builds = [0, 1].map(|build| {
                let tree = random_tree(&mut rng, number, build, references);
                Build::new(&paths[number], references, tree, &key)
            });
            Package { path: paths[number].clone(), builds }
        };
        Self { packages: (0..paths.len()).map(package).collect(), key }
    }
}

/// The builds of an even package differ only in their contents, and those of an odd one in shape too.
fn random_tree(rng: &mut Rng, package: usize, build: usize, references: &[StorePath]) -> Tree {
    let growth = package % 2 * build * 24;
    let mut file = |start: String, len: usize| {
        let mut contents = vec![0; len];
        rng.fill(&mut contents);
        Node::File([start.as_bytes(), &contents].concat().into())
    };
    let interpreter = references.last().map_or(String::new(), |it| format!("#!{it}/bin/tool\n"));
    let large = [200_000, 70_000, 300, 140_000][package % 4];
    let mut tree = Tree::from([
        ("", Node::Directory),
        ("bin", Node::Directory),
        ("bin/link", Node::Link(format!("tool{}", "/.".repeat(growth)))),
        ("bin/tool", file(interpreter, 500 + growth)),
        ("lib", Node::Directory),
        ("lib/empty", file(String::new(), 0)),
        ("lib/large", file(String::new(), large + growth)),
        ("lib/libc.so.6", file(String::new(), 5000)),
    ]);
    tree.extend((growth > 0).then(|| ("bin/extra", file(String::new(), 10))));
    tree
}

/// The names in the directory at `place`.
pub fn names_in<'a>(tree: &'a Tree, place: &'a str) -> impl Iterator<Item = &'static str> + 'a {
    let parts = tree.keys().map(|it| it.rsplit_once('/').unwrap_or(("", it)));
    parts.filter(move |(parent, name)| *parent == place && !name.is_empty()).map(|(_, name)| name)
}

impl Build {
    fn new(path: &StorePath, references: &[StorePath], tree: Tree, key: &SecretKey) -> Self {
        let (nar, index) = archive(&tree);
        let mut info = PathInfo::new(path.clone(), NarHash::of(&nar), nar.len() as u64);
        info.references = references.iter().cloned().collect();
        info.sign(key);
        let (mut table, mut frames) = (FrameTable::new(FRAME_LEN as u32, info.nar_size), vec![]);
        for frame in nar.chunks(FRAME_LEN).map(|content| Frame::new(content).unwrap()) {
            table.push(&frame);
            frames.extend(frame.compressed);
        }
        let listing = String::from_utf8(index.to_listing().unwrap()).unwrap();
        Self {
            false_listing: listing.replace("\"tool\":", "\"toon\":").into(),
            listing: listing.into(),
            index: SignedIndex::new(&info, &table, &index, key).unwrap().to_bytes().into(),
            frames: frames.into(),
            tree,
            info,
            nar,
        }
    }
}

fn archive(tree: &Tree) -> (Bytes, Index) {
    fn write(writer: &mut Writer<Vec<u8>>, tree: &Tree, place: &str) {
        let name = place.rsplit('/').next().unwrap_or_default().as_bytes();
        match &tree[place] {
            Node::File(it) => writer.file(name, name == b"tool", it.len() as u64, &it[..]).unwrap(),
            Node::Link(target) => writer.symlink(name, target.as_bytes()).unwrap(),
            Node::Directory => {
                writer.open_directory(name).unwrap();
                for name in names_in(tree, place) {
                    write(writer, tree, format!("{place}/{name}").trim_start_matches('/'));
                }
                writer.close_directory().unwrap();
            }
        }
    }
    let (mut writer, mut builder) = (Writer::new(Vec::new()).unwrap(), IndexBuilder::default());
    write(&mut writer, tree, "");
    let nar = writer.finish().unwrap();
    builder.push(&nar).unwrap();
    (nar.into(), builder.finish().unwrap())
}
