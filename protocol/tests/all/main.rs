//! The wire format against Nix's golden files, scripted peers, and itself.

mod both_ends;
mod golden;
mod scripted;
mod streams;
mod values;

use std::fmt::Debug;
use std::str::FromStr;

use narfs_protocol::Version;
use narfs_types::{NarHash, PathInfo, StorePath};

const STDERR_LAST: u64 = 0x616c7473;
const STDERR_READ: u64 = 0x64617461;
const STDERR_ERROR: u64 = 0x63787470;

fn version(minor: u8) -> Version {
    Version::new(minor).unwrap()
}

fn parse<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn path(name: &str) -> StorePath {
    parse(&format!("/nix/store/g1w7hy3qg1w7hy3qg1w7hy3qg1w7hy3q-{name}"))
}

fn numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn word(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut word = [&numbers(&[bytes.as_ref().len() as u64]), bytes.as_ref()].concat();
    word.resize(word.len().next_multiple_of(8), 0);
    word
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The info and the NAR of a file of `len` bytes.
fn sample(len: usize) -> (PathInfo, Vec<u8>) {
    let start = ["nix-archive-1", "(", "type", "regular", "contents"].map(word).concat();
    let nar = [start, word(noise(1, len)), word(")")].concat();
    (PathInfo::new(path(&format!("file-{len}")), NarHash::of(&nar), nar.len() as u64), nar)
}
