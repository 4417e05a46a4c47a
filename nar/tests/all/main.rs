//! The archive format against public samples, Nix's rules and a model.

mod golden;
mod properties;
mod reading;
mod rules;
mod tree;

use std::io::BufRead;

use narfs_nar::{Error, Index, IndexBuilder, Item, NodeKind, Reader};
use tree::Tree;

fn read_tree(input: impl BufRead) -> Result<Tree, Error> {
    let mut reader = Reader::new(input);
    let mut root = Tree::dir([]);
    while let Some(entry) = reader.next_entry()? {
        let node = match entry.item {
            Item::Directory => Tree::dir([]),
            Item::Symlink(target) => Tree::Symlink(target),
            Item::File(mut file) => {
                let mut contents = Vec::new();
                file.copy(&mut contents)?;
                Tree::File { executable: file.is_executable(), contents }
            }
        };
        let names = entry.path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let place = names.fold(&mut root, |parent, name| match parent {
            Tree::Directory(entries) => entries.entry(name.to_vec()).or_insert(Tree::dir([])),
            other => panic!("an entry below {other:?}"),
        });
        *place = node;
    }
    Ok(root)
}

fn index_of<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Result<Index, Error> {
    let mut builder = IndexBuilder::default();
    pieces.into_iter().try_for_each(|piece| builder.push(piece))?;
    builder.finish()
}

/// The tree that `index` finds in `nar`. Checks on the way that its links agree.
fn tree_by_index(index: &Index, number: u32, nar: &[u8]) -> Tree {
    match index.node(number).unwrap().kind {
        NodeKind::File { executable, offset, size } => {
            Tree::File { executable, contents: nar[offset as usize..][..size as usize].to_vec() }
        }
        NodeKind::Symlink(target) => Tree::symlink(target),
        NodeKind::Directory { entries, subdirectories } => {
            let children = entries.map(|entry| {
                let node = index.node(entry).unwrap();
                assert_eq!(node.parent, number);
                assert_eq!(index.find(number, node.name), Some(entry));
                (node.name.to_vec(), tree_by_index(index, entry, nar))
            });
            let children: Vec<_> = children.collect();
            assert!(children.is_sorted_by_key(|(name, _)| name));
            let directories = children.iter().filter(|(_, c)| matches!(c, Tree::Directory(_)));
            assert_eq!(directories.count(), subdirectories as usize);
            assert_eq!(index.find(number, b"no such entry"), None);
            Tree::Directory(children.into_iter().collect())
        }
    }
}
