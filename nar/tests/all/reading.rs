use std::io::{self, BufReader, Read, Write};

use narfs_nar::{Error, FileReader, Item, Reader};

use crate::tree::{Tree, words};

fn next_file<R: io::BufRead>(reader: &mut Reader<R>) -> FileReader<'_, R> {
    match reader.next_entry().unwrap().unwrap().item {
        Item::File(file) => file,
        _ => panic!("not a file"),
    }
}

/// The NAR of the file `hello`, with a fault in its padding, and with one in its closing token.
fn with_bad_endings() -> [Vec<u8>; 2] {
    [101, 112].map(|offset| {
        let mut nar = Tree::file("hello").nar();
        nar[offset] = b'!';
        nar
    })
}

#[test]
fn a_file_is_taken_piece_by_piece_from_the_inputs_own_buffer() {
    let nar = Tree::program("hello").nar();
    let mut reader = Reader::new(&nar[..]);
    let mut file = next_file(&mut reader);
    assert_eq!((file.len(), file.is_empty(), file.is_executable()), (5, false, true));
    let offset = file.offset() as usize;
    assert!(std::ptr::eq(file.fill_buf().unwrap(), &nar[offset..offset + 5]));
    file.consume(2).unwrap();
    assert_eq!((file.len(), file.size()), (3, 5));
    assert_eq!(file.fill_buf().unwrap(), b"llo");
    file.consume(3).unwrap();
    assert!(file.is_empty() && file.fill_buf().unwrap().is_empty());
    assert!(reader.next_entry().unwrap().is_none());
}

#[test]
fn copy_hands_the_inputs_buffer_straight_to_the_writer() {
    struct Addresses(Vec<*const u8>);
    impl Write for Addresses {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(bytes.as_ptr());
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let nar = Tree::file([7; 100_000]).nar();
    let mut output = Addresses(Vec::new());
    assert_eq!(next_file(&mut Reader::new(&nar[..])).copy(&mut output).unwrap(), 100_000);
    assert_eq!(output.0, [nar[96..].as_ptr()]);
}

#[test]
fn reading_exactly_len_bytes_is_enough_to_go_on() {
    let nar = Tree::dir([("a", Tree::file("hello")), ("b", Tree::file(""))]).nar();
    let mut reader = Reader::new(&nar[..]);
    reader.next_entry().unwrap();
    next_file(&mut reader).read_exact(&mut [0; 5]).unwrap();
    assert!(next_file(&mut reader).is_empty());
    assert!(reader.next_entry().unwrap().is_none());
}

#[test]
fn a_bad_ending_fails_the_taking_of_the_last_byte() {
    for nar in with_bad_endings() {
        let mut reader = Reader::new(&nar[..]);
        let mut file = next_file(&mut reader);
        file.consume(4).unwrap();
        assert!(matches!(file.consume(1), Err(Error::Malformed { .. })));

        let error = next_file(&mut Reader::new(&nar[..])).read_exact(&mut [0; 5]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}

#[test]
fn after_an_error_the_reader_refuses_to_go_on() {
    for nar in with_bad_endings() {
        let mut reader = Reader::new(&nar[..]);
        let mut file = next_file(&mut reader);
        assert!(file.copy(&mut io::sink()).is_err());
        assert!(file.read(&mut [0]).is_err(), "a failed file must not look ended");
        assert!(matches!(reader.next_entry(), Err(Error::Misuse(_))));
    }
}

#[test]
fn after_a_file_left_half_read_the_reader_refuses_to_go_on() {
    let nar = Tree::file("hello").nar();
    for taken in 0..5 {
        let mut reader = Reader::new(&nar[..]);
        next_file(&mut reader).consume(taken).unwrap();
        assert!(matches!(reader.next_entry(), Err(Error::Misuse(_))));
    }
}

#[test]
fn consuming_more_than_was_shown_is_an_error() {
    let nar = Tree::file("hello").nar();
    assert!(matches!(next_file(&mut Reader::new(&nar[..])).consume(6), Err(Error::Misuse(_))));
}

#[test]
fn the_input_is_not_even_asked_for_more_after_the_end() {
    struct Untouchable;
    impl Read for Untouchable {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            panic!("a socket would block here");
        }
    }
    for tree in [Tree::file("x"), Tree::file(""), Tree::symlink("t"), Tree::dir([])] {
        let nar = tree.nar();
        assert_eq!(crate::read_tree(BufReader::new(nar.chain(Untouchable))).unwrap(), tree);
    }
}

#[test]
fn a_file_over_4_gib_streams_through() {
    struct Filler(u64);
    impl Read for Filler {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let count = self.0.min(buffer.len() as u64);
            self.0 -= count;
            Ok(count as usize)
        }
    }
    let size: u64 = 5 << 30;
    let start = words(&[b"nix-archive-1", b"(", b"type", b"regular", b"contents"]);
    let (length, end) = (size.to_le_bytes(), words(&[b")"]));
    let input = start.chain(&length[..]).chain(Filler(size)).chain(&end[..]);
    let mut reader = Reader::new(BufReader::with_capacity(1 << 20, input));
    assert_eq!(next_file(&mut reader).copy(&mut io::sink()).unwrap(), size);
    assert!(reader.next_entry().unwrap().is_none());
}
