//! Looking for commands in store paths, as the kernel would, links and all.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use narfs_cache::internal::{Fetched, Need, Priority, Want, blocking};
use narfs_cache::{Cache, FetchError, Question, View, Wanted};
use narfs_nar::NodeKind;
use narfs_types::{STORE_DIR, StorePath};
use serde::{Deserialize, Serialize};

use crate::SearchPath;

/// The kernel follows no more.
const MAX_LINKS: usize = 40;
/// A NAR of this size costs about as much as a listing.
const MAX_LISTING_COST: u64 = 64 << 10;

/// The store as a job sees it.
#[derive(Clone)]
pub struct Packages {
    /// What has the lazy store's paths.
    pub cache: Cache,
    /// The folders whose paths hide those, from the top.
    pub layers: Arc<[PathBuf]>,
}

/// What a search has to say of a name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Found {
    /// This folder is the first to have such a program.
    In(String),
    /// Every folder surely lacks it.
    Nowhere,
    /// A folder may have it, and cannot be looked into, for this reason.
    Unknown(String),
}

/// How much may be fetched to learn which commands a folder has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effort {
    /// Nothing.
    AtHand,
    /// A listing or an index, but no large NAR.
    Listing,
    /// Whatever it takes.
    Any,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// A listing may answer only what it may tell a program.
    Search,
    /// The names only get stand-ins, so any listing will do.
    List(Effort),
}

enum Node {
    /// It is absent, outside the store, or a file that cannot be run.
    Other,
    Program,
    Link(PathBuf),
    Directory(Directory),
}

enum Directory {
    /// The store's own folder, or one above it.
    AboveStorePaths,
    InLayer(PathBuf),
    InTree(View, u32),
}

impl Packages {
    /// Searches for a command. If the job's folders are not known, any of them may have it.
    pub async fn find(&self, search_path: Option<SearchPath>, name: &OsStr) -> Found {
        let Some(search_path) = search_path else {
            return Found::Unknown(
                "the job's list of packages has gone from the cache folder".into(),
            );
        };
        for folder in search_path.folders() {
            match self.resolve(&Path::new(folder).join(name), Purpose::Search).await {
                Ok(Node::Program) => return Found::In(folder.clone()),
                Ok(_) => {}
                Err(cause) => return Found::Unknown(cause),
            }
        }
        Found::Nowhere
    }

    /// The names in a folder that may be commands, or why they are not known.
    pub async fn commands_in(&self, folder: &str, effort: Effort) -> Result<Vec<String>, String> {
        match self.resolve(Path::new(folder), Purpose::List(effort)).await? {
            Node::Directory(Directory::InTree(view, number)) => {
                let index = view.tree().index();
                let nodes = match index.node(number).map(|node| node.kind) {
                    Some(NodeKind::Directory { entries, .. }) => entries,
                    _ => 0..0,
                };
                let commands = nodes.filter_map(|it| index.node(it)).filter(|node| {
                    matches!(
                        node.kind,
                        NodeKind::File { executable: true, .. } | NodeKind::Symlink(_)
                    )
                });
                Ok(commands.filter_map(|it| str::from_utf8(it.name).ok().map(Into::into)).collect())
            }
            Node::Directory(Directory::InLayer(dir)) => {
                blocking(move || crate::StandIns::commands_in(&dir).map_err(|it| it.to_string()))
                    .await
            }
            _ => Ok(Vec::new()),
        }
    }

    /// The tree of a path that no layer has.
    pub async fn tree(&self, path: &StorePath, effort: Effort) -> Result<View, String> {
        self.view(path, Purpose::List(effort)).await
    }

    /// The node that an absolute name leads to. It is no link.
    async fn resolve(&self, file: &Path, purpose: Purpose) -> Result<Node, String> {
        let reversed = |file: &Path| {
            let parts = file.components().filter(|part| *part != Component::CurDir);
            Vec::<OsString>::from_iter(parts.rev().map(|part| part.as_os_str().into()))
        };
        let (mut place, mut ahead, mut links) = (PathBuf::new(), reversed(file), 0);
        while let Some(name) = ahead.pop() {
            if name == ".." {
                _ = place.pop()
            } else {
                place.push(name)
            }
            match self.node(&place, purpose).await? {
                Node::Link(target) if links < MAX_LINKS => {
                    links += 1;
                    place.pop();
                    ahead.extend(reversed(Path::new(&place).join(target).as_path()));
                }
                Node::Directory(_) if !ahead.is_empty() => {}
                node @ (Node::Program | Node::Directory(_)) if ahead.is_empty() => return Ok(node),
                _ => break,
            }
        }
        Ok(Node::Other)
    }

    /// The node at a place that has no link above it.
    async fn node(&self, place: &Path, purpose: Purpose) -> Result<Node, String> {
        if Path::new(STORE_DIR).starts_with(place) {
            return Ok(Node::Directory(Directory::AboveStorePaths));
        }
        let (Ok(in_store), Some(path)) =
            (place.strip_prefix(STORE_DIR), StorePath::holding(&place.to_string_lossy()))
        else {
            return Ok(Node::Other);
        };
        if !self.layers.is_empty() {
            let (layers, base_name, file) =
                (self.layers.clone(), path.base_name(), in_store.to_owned());
            let has_it = move |layer: &&PathBuf| layer.join(&base_name).symlink_metadata().is_ok();
            let found =
                blocking(move || layers.iter().find(has_it).map(|it| node_of(it.join(file))));
            if let Some(node) = found.await {
                return node.map_err(|error| format!("{}: {error}", place.display()));
            }
        }
        let names = Vec::from_iter(in_store.iter().skip(1).map(OsStr::as_bytes));
        let mut view = self.view(&path, purpose).await?;
        loop {
            if let Some(node) = node_in(&view, &names, purpose) {
                return Ok(node);
            }
            let entry = self.cache.fetch(Wanted::in_part(&path, None)).await;
            view = View::Entry(entry.map_err(|error| self.cause(error))?);
        }
    }

    async fn view(&self, path: &StorePath, purpose: Purpose) -> Result<View, String> {
        let (cache, wanted) = (self.cache.clone(), Wanted::in_part(path, None));
        let view = match purpose {
            Purpose::Search | Purpose::List(Effort::Any) => {
                return cache.look_up(wanted).await.map_err(|error| self.cause(error));
            }
            Purpose::List(Effort::AtHand) => blocking(move || cache.tree_at_hand(&wanted)).await,
            Purpose::List(Effort::Listing) => {
                let allowance = Arc::new(|bytes| bytes <= MAX_LISTING_COST);
                let want = Want {
                    path: path.clone(),
                    need: Need::Tree,
                    priority: Priority::Likely,
                    allowance,
                };
                match cache.guess(want).await {
                    Some(Fetched::Tree(view)) => Some(view),
                    _ => None,
                }
            }
        };
        view.ok_or_else(|| format!("{path} has yet to be fetched"))
    }

    fn cause(&self, error: FetchError) -> String {
        self.cache.explain(&error).replace(char::is_control, " ")
    }
}

/// `None` if the view may not tell.
fn node_in(view: &View, names: &[&[u8]], purpose: Purpose) -> Option<Node> {
    let (index, mut number) = (view.tree().index(), 0);
    let ask = |number, question| {
        (purpose != Purpose::Search || view.answers(number, &question)).then_some(())
    };
    ask(0, Question::Attributes)?;
    for &name in names {
        ask(number, Question::Name(name.into()))?;
        let Some(next) = index.find(number, name) else { return Some(Node::Other) };
        number = next;
    }
    Some(match index.node(number).map(|node| node.kind) {
        Some(NodeKind::File { executable: true, .. }) => Node::Program,
        Some(NodeKind::Symlink(target)) => Node::Link(OsStr::from_bytes(target).into()),
        Some(NodeKind::Directory { .. }) => {
            Node::Directory(Directory::InTree(view.clone(), number))
        }
        _ => Node::Other,
    })
}

fn node_of(file: PathBuf) -> io::Result<Node> {
    Ok(match file.symlink_metadata() {
        Ok(it) if it.is_symlink() => Node::Link(file.read_link()?),
        Ok(it) if it.is_dir() => Node::Directory(Directory::InLayer(file)),
        Ok(it) if it.permissions().mode() & 0o111 != 0 => Node::Program,
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => Node::Other,
    })
}
