//! Seeded properties of frame tables and signed indexes.

use fastrand::Rng;
use narfs_nar::{Index, IndexBuilder};
use narfs_store_client::{Frame, FrameTable, Meter, SignedIndex};
use narfs_types::{NarHash, NarInfo, PathInfo};

use crate::{folder, key, path, random_text};

const FRAME_LEN: u32 = 4096;
const SEEDS: std::ops::Range<u64> = 0..32;

/// A random directory, compressed in frames.
struct Framed {
    nar: Vec<u8>,
    file: Vec<u8>,
    table: FrameTable,
    tree: Index,
    info: PathInfo,
}

impl Framed {
    fn new(random: &mut Rng) -> Self {
        let mut writer = narfs_nar::Writer::new(Vec::new()).unwrap();
        writer.open_directory(b"").unwrap();
        for name in b'a'..random.u8(b'b'..b'h') {
            let len = random.usize(..3 * FRAME_LEN as usize);
            writer.file(&[name], random.bool(), len as u64, &random_text(random, len)[..]).unwrap();
        }
        writer.close_directory().unwrap();
        let nar = writer.finish().unwrap();

        let (mut table, mut file) = (FrameTable::new(FRAME_LEN, nar.len() as u64), Vec::new());
        for content in nar.chunks(FRAME_LEN as usize) {
            let frame = Frame::new(content).unwrap();
            table.push(&frame);
            file.extend(frame.compressed);
        }
        let mut tree = IndexBuilder::default();
        tree.push(&nar).unwrap();
        let info = PathInfo::new(path(1), NarHash::of(&nar), nar.len() as u64);
        Self { nar, file, table, tree: tree.finish().unwrap(), info }
    }

    fn compressed(&self, frame: usize) -> &[u8] {
        let range = self.table.file_range(frame..frame + 1);
        &self.file[range.start as usize..range.end as usize]
    }

    fn signed(&self) -> SignedIndex {
        SignedIndex::new(&self.info, &self.table, &self.tree, &key("a")).unwrap()
    }
}

fn verifies(index: &SignedIndex, info: &PathInfo) -> bool {
    let text = SignedIndex::signed_text(info, index.body_hash());
    key("a").public_key().verifies(text.as_bytes(), index.signature())
}

#[test]
fn a_range_is_covered_by_exactly_the_frames_that_overlap_it() {
    for seed in SEEDS {
        let mut random = Rng::with_seed(seed);
        let Framed { table, info, .. } = Framed::new(&mut random);
        for _ in 0..100 {
            // Half of the offsets lie on a frame's boundary.
            let mut offset = || {
                let offset = random.u64(..info.nar_size + 5000);
                if random.bool() { offset.next_multiple_of(FRAME_LEN.into()) } else { offset }
            };
            let (start, end) = (offset(), offset());
            let overlaps = |frame: &usize| {
                let held = table.nar_range(*frame);
                held.start.max(start) < held.end.min(end)
            };
            let expected: Vec<_> = (0..table.count()).filter(overlaps).collect();
            assert_eq!(Vec::from_iter(table.covering(start..end)), expected, "seed {seed}");
        }
    }
}

#[test]
fn the_frames_open_one_by_one_and_make_up_the_nar() {
    for seed in SEEDS {
        let framed = Framed::new(&mut Rng::with_seed(seed));
        let open = |frame| framed.table.open(frame, framed.compressed(frame)).unwrap();
        let opened: Vec<u8> = (0..framed.table.count()).flat_map(open).collect();
        assert!(opened == framed.nar, "seed {seed}");
    }
}

#[test]
fn a_frame_with_one_changed_bit_of_content_is_refused() {
    for seed in SEEDS {
        let mut random = Rng::with_seed(seed);
        let framed = Framed::new(&mut random);
        let frame = random.usize(..framed.table.count());
        let mut content = framed.table.open(frame, framed.compressed(frame)).unwrap();
        let position = random.usize(..content.len());
        content[position] ^= 1 << random.u8(..8);
        let changed = Frame::new(&content).unwrap().compressed;
        assert!(framed.table.open(frame, &changed).is_err(), "seed {seed}");
    }
}

#[test]
fn a_table_is_read_back_whole_and_refused_when_cut_short() {
    for seed in SEEDS {
        let mut random = Rng::with_seed(seed);
        let Framed { table, info, .. } = Framed::new(&mut random);
        let bytes = table.to_bytes();
        assert_eq!(FrameTable::read(&bytes[..], info.nar_size), Ok(table), "seed {seed}");
        let cut = &bytes[..random.usize(..bytes.len())];
        assert!(FrameTable::read(cut, info.nar_size).is_err(), "seed {seed}");
    }
}

#[test]
fn a_table_with_lengths_out_of_bounds_is_refused() {
    let is_read = |frame_len: u32, compressed_len: u32| {
        let bytes = [&frame_len.to_le_bytes()[..], &compressed_len.to_le_bytes(), &[0; 32]];
        FrameTable::read(&bytes.concat()[..], 100).is_ok()
    };
    assert!(is_read(4096, 8192) && is_read(16 << 20, 1));
    for lengths in [(0, 1), (2048, 1), (5000, 1), (32 << 20, 1), (4096, 0), (4096, 8193)] {
        assert!(!is_read(lengths.0, lengths.1), "{lengths:?}");
    }
}

#[test]
fn an_index_decodes_to_its_table_and_tree_only_for_the_right_size() {
    for seed in SEEDS {
        let framed = Framed::new(&mut Rng::with_seed(seed));
        let (index, size) = (framed.signed(), framed.info.nar_size);
        assert_eq!(index.decode(size), Ok((framed.table, framed.tree)), "seed {seed}");
        assert!(index.decode(size - 8).is_err() && index.decode(size + 8).is_err(), "seed {seed}");
    }
}

#[test]
fn the_signature_covers_the_path_the_hash_and_the_size() {
    let framed = Framed::new(&mut Rng::with_seed(0));
    let (index, info) = (framed.signed(), framed.info);
    assert!(verifies(&index, &info));
    assert!(!verifies(&index, &PathInfo { path: path(2), ..info.clone() }));
    assert!(!verifies(&index, &PathInfo { nar_hash: NarHash::of(b""), ..info.clone() }));
    assert!(!verifies(&index, &PathInfo { nar_size: 8, ..info }));
}

#[tokio::test]
async fn a_stored_index_verifies_unless_any_bit_of_its_file_changes() {
    let mut random = Rng::with_seed(0);
    let (dir, framed) = (tempfile::tempdir().unwrap(), Framed::new(&mut random));
    let cache = folder(dir.path());
    let mut narinfo = NarInfo::new(framed.info.clone(), "unused".into(), "zstd".into());
    cache.put_index(&mut narinfo, &framed.signed()).await.unwrap();
    assert!(verifies(&cache.index(&narinfo, &Meter::default()).await.unwrap(), &framed.info));

    let file = std::fs::read(dir.path().join(SignedIndex::url_in(&narinfo).unwrap())).unwrap();
    // The signature's last base64 digit has four spare bits, which Nix ignores too.
    let last_digit = file.windows(3).position(|it| it == b"==\n").unwrap() - 1;
    for position in (0..file.len()).filter(|&position| position != last_digit) {
        let mut changed = file.clone();
        changed[position] ^= 1 << random.u8(..8);
        let parsed = SignedIndex::parse(changed.into());
        assert!(!parsed.is_ok_and(|index| verifies(&index, &framed.info)), "byte {position}");
    }
}
