use std::fs;

use narfs_nar::{AsyncReader, Index, NodeKind};
use narfs_test_data::{data, files};
use serde_json::{Map, Value, json};

use crate::{index_of, read_tree, tree_by_index};

fn listing(index: &Index, number: u32) -> Value {
    let text = |bytes| str::from_utf8(bytes).unwrap();
    match index.node(number).unwrap().kind {
        NodeKind::File { executable: true, offset, size } => {
            json!({"type": "regular", "size": size, "narOffset": offset, "executable": true})
        }
        NodeKind::File { offset, size, .. } => {
            json!({"type": "regular", "size": size, "narOffset": offset})
        }
        NodeKind::Symlink(target) => json!({"type": "symlink", "target": text(target)}),
        NodeKind::Directory { entries, .. } => {
            let named =
                |entry| (text(index.node(entry).unwrap().name).into(), listing(index, entry));
            json!({"type": "directory", "entries": entries.map(named).collect::<Map<_, _>>()})
        }
    }
}

#[test]
fn the_index_of_each_valid_sample_is_what_nix_lists() {
    for file in files(&data!("nar/valid"), "nar") {
        let index = index_of([&fs::read(&file).unwrap()[..]]).unwrap();
        let expected = fs::read(file.with_extension("ls")).unwrap();
        let expected: Value = serde_json::from_slice(&expected).unwrap();
        assert_eq!(listing(&index, 0), expected["root"], "{file:?}");
    }
}

#[test]
fn each_valid_sample_is_rebuilt_byte_for_byte() {
    for file in [files(&data!("nar/valid"), "nar"), files(&data!("export"), "nar")].concat() {
        let nar = fs::read(&file).unwrap();
        let tree = read_tree(&nar[..]).unwrap();
        assert_eq!(tree.nar(), nar, "{file:?}");
        assert_eq!(tree_by_index(&index_of([&nar[..]]).unwrap(), 0, &nar), tree, "{file:?}");
        let dir = tempfile::tempdir().unwrap();
        tree.save(&dir.path().join("tree"));
        assert_eq!(narfs_nar::pack(&dir.path().join("tree"), Vec::new()).unwrap(), nar, "{file:?}");
    }
}

#[tokio::test]
async fn each_invalid_sample_is_refused_with_an_offset_by_every_reader() {
    for file in files(&data!("nar/invalid"), "nar") {
        let nar = fs::read(&file).unwrap();
        let blocking = read_tree(&nar[..]).unwrap_err().to_string();
        assert!(blocking.contains("at byte ") && blocking.contains("expected"), "{blocking}");
        assert_eq!(index_of(nar.chunks(1)).unwrap_err().to_string(), blocking, "{file:?}");
        let copied = tokio::io::copy(&mut AsyncReader::new(&nar[..]), &mut Vec::new()).await;
        assert_eq!(copied.unwrap_err().to_string(), blocking, "{file:?}");
    }
}
