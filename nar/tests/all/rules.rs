use narfs_nar::{Error, Writer};

use crate::tree::{Tree, words};
use crate::{index_of, read_tree};

fn holding(name: &[u8]) -> Tree {
    Tree::Directory([(name.to_vec(), Tree::file(""))].into())
}

fn nested(depth: usize) -> Tree {
    (0..depth).fold(Tree::file(""), |inner, _| Tree::dir([("d", inner)]))
}

#[track_caller]
fn refused(nar: &[u8]) -> (u64, &'static str) {
    match read_tree(nar) {
        Err(Error::Malformed { offset, expected, .. }) => (offset, expected),
        other => panic!("not refused as malformed: {other:?}"),
    }
}

#[test]
fn what_lies_just_within_the_limits_is_read_and_written() {
    let names = [&[b'n'; 255][..], b"...", b"..a", b"\xff\xfe", b" "].map(holding);
    for tree in names.into_iter().chain([Tree::symlink([b't'; 4095]), nested(63)]) {
        assert_eq!(read_tree(&tree.nar()[..]).unwrap(), tree);
        assert_eq!(crate::properties::written(&tree).unwrap(), tree.nar());
    }
}

#[test]
fn what_lies_just_beyond_them_is_neither_read_nor_written() {
    let names = [&[b'n'; 256][..], b"", b".", b"..", b"a/b", b"/", b"a\0"].map(holding);
    let targets = [&[b't'; 4096][..], b"", b"a\0b"].map(Tree::symlink);
    for tree in names.into_iter().chain(targets).chain([nested(64)]) {
        refused(&tree.nar());
        assert!(crate::properties::written(&tree).is_err(), "{tree:?}");
    }
}

#[test]
fn an_error_gives_the_offset_of_the_word_and_what_was_expected() {
    assert_eq!(refused(&words(&[b"nix-archive-2"])), (0, "`nix-archive-1`"));
    let (offset, expected) = refused(&words(&[b"nix-archive-1", b"(", b"type", b"socket"]));
    assert_eq!(offset, 56);
    assert!(expected.contains("regular") && expected.contains("directory"));
    let no_contents = words(&[b"nix-archive-1", b"(", b"type", b"regular", b")"]);
    assert_eq!(refused(&no_contents).0, 72);
    let valued = words(&[b"nix-archive-1", b"(", b"type", b"regular", b"executable", b"1"]);
    assert_eq!(refused(&valued).0, 96);
}

#[test]
fn an_absurd_length_is_refused_before_its_bytes_are_awaited() {
    let starts: [&[&[u8]]; 4] = [
        &[],
        &[b"nix-archive-1", b"(", b"type", b"symlink", b"target"],
        &[b"nix-archive-1", b"(", b"type", b"directory", b"entry", b"(", b"name"],
        &[b"nix-archive-1", b"(", b"type", b"regular", b"contents"],
    ];
    for start in starts.map(words) {
        for len in [1 << 63, u64::MAX - 7, u64::MAX] {
            let nar = [&start[..], &len.to_le_bytes()].concat();
            assert_eq!(refused(&nar).0, start.len() as u64);
        }
    }
    assert_eq!(refused(&33u64.to_le_bytes()).0, 0);
}

#[test]
fn a_file_that_announces_an_exabyte_is_merely_truncated() {
    let start = words(&[b"nix-archive-1", b"(", b"type", b"regular", b"contents"]);
    let nar = [&start[..], &(1u64 << 60).to_le_bytes(), b"short"].concat();
    assert!(matches!(read_tree(&nar[..]), Err(Error::Truncated { offset: 101, .. })));
}

#[test]
fn an_index_refuses_bytes_after_the_archive() {
    let nar = Tree::file("x").nar();
    let end = nar.len() as u64;
    let result = index_of([&nar[..], &[0]]);
    assert!(matches!(result, Err(Error::Malformed { offset, .. }) if offset == end));
}

#[test]
fn the_writer_refuses_names_out_of_order_and_stays_broken() {
    for second in [b"a", b"b"] {
        let mut writer = Writer::new(Vec::new()).unwrap();
        writer.open_directory(b"").unwrap();
        writer.symlink(b"b", b"t").unwrap();
        assert!(writer.symlink(second, b"t").is_err());
        assert!(writer.close_directory().is_err());
        assert!(writer.finish().is_err());
    }
}

#[test]
fn the_writer_refuses_a_short_file_an_open_directory_and_a_second_root() {
    let new = || Writer::new(Vec::new()).unwrap();
    assert!(new().file(b"", false, 6, &b"short"[..]).is_err());
    let mut open = new();
    open.open_directory(b"").unwrap();
    assert!(open.finish().is_err());
    let mut whole = new();
    whole.symlink(b"", b"t").unwrap();
    assert!(whole.symlink(b"", b"t").is_err());
}

#[test]
fn packing_a_socket_fails_and_names_it() {
    let dir = tempfile::tempdir().unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(dir.path().join("the-socket")).unwrap();
    let message = narfs_nar::pack(dir.path(), Vec::new()).unwrap_err().to_string();
    assert!(message.contains("the-socket"), "{message}");
}

#[test]
fn an_index_builder_that_has_failed_gives_no_index() {
    let mut builder = narfs_nar::IndexBuilder::default();
    builder.push(&narfs_nar::around_file(0).concat()).unwrap();
    assert!(builder.push(b"trailing").is_err());
    assert!(matches!(builder.finish(), Err(narfs_nar::Error::Misuse(_))));
}
