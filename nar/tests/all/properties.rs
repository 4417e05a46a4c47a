use std::io::{BufReader, Read};
use std::pin::pin;
use std::task::{Context, Waker};

use fastrand::Rng;
use narfs_nar::{AsyncReader, Error, Index, IndexBuilder, Writer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::tree::Tree;
use crate::{index_of, read_tree, tree_by_index};

fn trees(count: u64, depth: u32) -> impl Iterator<Item = (u64, Tree)> {
    (0..count).map(move |seed| (seed, Tree::random(&mut Rng::with_seed(seed), depth, 100)))
}

pub fn written(tree: &Tree) -> Result<Vec<u8>, Error> {
    fn write(writer: &mut Writer<Vec<u8>>, name: &[u8], tree: &Tree) -> Result<(), Error> {
        match tree {
            Tree::File { executable, contents } => {
                writer.file(name, *executable, contents.len() as u64, &contents[..])
            }
            Tree::Symlink(target) => writer.symlink(name, target),
            Tree::Directory(entries) => {
                writer.open_directory(name)?;
                entries.iter().try_for_each(|(name, node)| write(writer, name, node))?;
                writer.close_directory()
            }
        }
    }
    let mut writer = Writer::new(Vec::new())?;
    write(&mut writer, b"", tree)?;
    writer.finish()
}

#[test]
fn random_trees_pass_through_writer_reader_and_index_unchanged() {
    for (seed, tree) in trees(300, 4) {
        let nar = written(&tree).unwrap();
        assert_eq!(nar, tree.nar(), "seed {seed}");
        let piece = 1 + seed as usize % 23;
        let read = read_tree(BufReader::with_capacity(piece, &nar[..]));
        assert_eq!(read.unwrap(), tree, "seed {seed}");
        let index = index_of(nar.chunks(piece)).unwrap();
        assert_eq!(tree_by_index(&index, 0, &nar), tree, "seed {seed}");
    }
}

#[test]
fn random_trees_on_disk_pack_to_their_nar() {
    let dir = tempfile::tempdir().unwrap();
    for (seed, tree) in trees(40, 3) {
        let path = dir.path().join(seed.to_string());
        tree.save(&path);
        assert_eq!(Tree::load(&path).unwrap(), tree, "seed {seed}");
        assert_eq!(narfs_nar::pack(&path, Vec::new()).unwrap(), tree.nar(), "seed {seed}");
    }
}

#[tokio::test]
async fn a_split_at_any_byte_changes_nothing_and_what_follows_is_left() {
    for (seed, tree) in trees(12, 2) {
        let nar = tree.nar();
        let index = index_of([&nar[..]]).unwrap();
        let stream = [&nar[..], b"next message"].concat();
        for at in 0..=nar.len() {
            let (front, back) = stream.split_at(at);
            assert_eq!(index_of([front, &nar[at..]]).unwrap(), index, "seed {seed} at {at}");

            let mut input = Read::chain(front, back);
            assert_eq!(read_tree(&mut input).unwrap(), tree, "seed {seed} at {at}");
            assert_eq!(input.into_inner().1, b"next message");

            let mut reader = AsyncReader::new(AsyncReadExt::chain(front, back));
            let mut passed = Vec::new();
            reader.read_to_end(&mut passed).await.unwrap();
            assert!(reader.is_done() && passed == nar, "seed {seed} at {at}");
            assert_eq!(reader.into_inner().into_inner().1, b"next message");
        }
    }
}

#[tokio::test]
async fn a_cut_at_any_byte_is_reported_with_its_offset() {
    for (seed, tree) in trees(12, 2) {
        let nar = tree.nar();
        for at in 0..nar.len() {
            for error in [read_tree(&nar[..at]).unwrap_err(), index_of([&nar[..at]]).unwrap_err()] {
                let is_right =
                    matches!(error, Error::Truncated { offset, .. } if offset == at as u64);
                assert!(is_right, "seed {seed} at {at}: {error}");
            }
            let error =
                AsyncReader::new(&nar[..at]).read_to_end(&mut Vec::new()).await.unwrap_err();
            assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof);
        }
    }
}

#[test]
fn a_changed_byte_is_refused_unless_it_makes_another_trees_one_true_nar() {
    for (seed, tree) in trees(12, 2) {
        let mut rng = Rng::with_seed(seed);
        let nar = tree.nar();
        for at in 0..nar.len() {
            let mut changed = nar.clone();
            changed[at] ^= 1 << rng.u8(..8);
            if let Ok(index) = index_of([&changed[..]]) {
                assert_eq!(
                    tree_by_index(&index, 0, &changed).nar(),
                    changed,
                    "seed {seed} at {at}"
                );
            }
        }
    }
}

#[tokio::test]
async fn async_reads_that_are_cancelled_lose_nothing() {
    for (seed, tree) in trees(30, 3) {
        let mut rng = Rng::with_seed(seed);
        let nar = tree.nar();
        let (mut sender, receiver) = tokio::io::duplex(64);
        let mut reader = AsyncReader::new(tokio::io::BufReader::new(receiver));
        let mut passed = Vec::new();
        for piece in nar.chunks(rng.usize(1..64)) {
            let mut buffer = vec![0; piece.len()];
            let mut context = Context::from_waker(Waker::noop());
            assert!(pin!(reader.read(&mut buffer)).poll(&mut context).is_pending());
            sender.write_all(piece).await.unwrap();
            reader.read_exact(&mut buffer).await.unwrap();
            passed.extend(buffer);
        }
        assert!(reader.is_done() && passed == nar, "seed {seed}");
    }
}

#[test]
fn an_index_comes_back_from_its_stored_form_and_from_its_skeleton() {
    for (seed, tree) in trees(100, 4) {
        let index = index_of([&tree.nar()[..]]).unwrap();
        let [records, strings] = index.as_parts().map(|part| part.to_vec().into());
        assert_eq!(Index::from_parts(records, strings).as_ref(), Some(&index), "seed {seed}");

        let mut builder = IndexBuilder::for_skeleton();
        let skeleton = index.write_skeleton(Vec::new()).unwrap();
        skeleton.chunks(1 + seed as usize).for_each(|piece| builder.push(piece).unwrap());
        assert_eq!(builder.nar_len(), tree.nar().len() as u64);
        assert_eq!(builder.finish().unwrap(), index, "seed {seed}");
    }
}

#[test]
fn a_stored_index_that_was_cut_is_refused() {
    let tree = Tree::dir([("a", Tree::dir([("b", Tree::symlink("t"))])), ("c", Tree::file("x"))]);
    let index = index_of([&tree.nar()[..]]).unwrap();
    let [records, strings] = index.as_parts();
    let load = |r: &[u8], s: &[u8]| Index::from_parts(r.to_vec().into(), s.to_vec().into());
    (0..records.len()).for_each(|len| assert_eq!(load(&records[..len], strings), None, "{len}"));
    (0..strings.len()).for_each(|len| assert_eq!(load(records, &strings[..len]), None, "{len}"));
}
