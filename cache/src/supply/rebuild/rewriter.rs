//! Replacing store hashes wherever they stand.

use std::collections::HashMap;
use std::io::{self, Read, Write};

use narfs_types::{PathInfo, StorePath};

const HASH_LEN: usize = 32;
/// A hash, a hyphen and the longest name.
pub const LONGEST_MATCH: usize = HASH_LEN + 1 + 211;

const IS_DIGIT: [bool; 256] = {
    let (mut table, mut digits) = ([false; 256], b"0123456789abcdfghijklmnpqrsvwxyz".as_slice());
    while let [digit, rest @ ..] = digits {
        (table[*digit as usize], digits) = (true, rest);
    }
    table
};

/// For each old hash, the old and the new base name.
pub struct Rewriter(HashMap<[u8; HASH_LEN], (Vec<u8>, Vec<u8>)>);

impl Rewriter {
    /// Pairs the two paths, and their references by name, or else by package.
    pub fn between(old: &PathInfo, new: &PathInfo) -> Self {
        let changed = |one: &PathInfo, other: &PathInfo| {
            Vec::from_iter(
                one.other_references().filter(|it| !other.references.contains(it)).cloned(),
            )
        };
        let (mut gone, mut added) = (changed(old, new), changed(new, old));
        let mut pairs = vec![(old.path.clone(), new.path.clone())];
        type Key = fn(&StorePath) -> (&str, &str);
        let keys: [Key; 2] = [|path| (path.name(), ""), StorePath::name_without_version];
        for key in keys {
            gone.retain(|path| {
                let Some(place) = added.iter().position(|it| key(it) == key(path)) else {
                    return true;
                };
                pairs.push((path.clone(), added.remove(place)));
                false
            });
        }
        Self::of(pairs)
    }

    fn of(pairs: Vec<(StorePath, StorePath)>) -> Self {
        let entry = |(old, new): (StorePath, StorePath)| {
            let (old, new) = (old.base_name().into_bytes(), new.base_name().into_bytes());
            (std::array::from_fn(|i| old[i]), (old, new))
        };
        Self(pairs.into_iter().map(entry).collect())
    }

    pub fn rewritten(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        let len = bytes.len();
        self.rewrite(&mut bytes, len);
        bytes
    }

    /// Replaces what starts before `end`, and returns the length of the start that is final now.
    fn rewrite(&self, bytes: &mut [u8], end: usize) -> usize {
        let mut at = 0;
        while at < end {
            let Some(window) = bytes[at..].first_chunk::<HASH_LEN>() else { break };
            // Most windows end in a byte that no hash has, and are skipped whole.
            if let Some(last) = window.iter().rposition(|&byte| !IS_DIGIT[usize::from(byte)]) {
                at += last + 1;
            } else if let Some((old, new)) = self.0.get(window) {
                // A version of the same length changes along with its hash, and moves nothing.
                let has_name = old.len() == new.len() && bytes[at..].starts_with(old);
                let len = if has_name { old.len() } else { HASH_LEN };
                bytes[at..at + len].copy_from_slice(&new[..len]);
                at += len;
            } else {
                at += 1;
            }
        }
        at.max(end)
    }
}

/// A reader that rewrites another, across the edges of its reads too.
pub struct Rewriting<'a, R> {
    rewriter: &'a Rewriter,
    input: R,
    buffer: Vec<u8>,
    /// The buffer holds what was given out, then what is final, then what may still change.
    given: usize,
    done: usize,
    filled: usize,
}

impl<'a, R: Read> Rewriting<'a, R> {
    pub fn new(rewriter: &'a Rewriter, input: R, piece_len: usize) -> Self {
        let buffer = vec![0; piece_len + LONGEST_MATCH + 1];
        Self { rewriter, input, buffer, given: 0, done: 0, filled: 0 }
    }

    /// The next bytes that are final. They are empty only at the end.
    fn fill(&mut self) -> io::Result<&[u8]> {
        while self.given == self.done {
            self.buffer.copy_within(self.done..self.filled, 0);
            (self.filled, self.given, self.done) = (self.filled - self.done, 0, 0);
            let count = self.input.read(&mut self.buffer[self.filled..])?;
            self.filled += count;
            let end = self.filled.saturating_sub(if count == 0 { 0 } else { LONGEST_MATCH });
            self.done = self.rewriter.rewrite(&mut self.buffer[..self.filled], end);
            if count == 0 {
                break;
            }
        }
        Ok(&self.buffer[self.given..self.done])
    }

    pub fn write_to(mut self, output: &mut impl Write) -> io::Result<()> {
        while let bytes @ [_, ..] = self.fill()? {
            output.write_all(bytes)?;
            self.given = self.done;
        }
        Ok(())
    }
}

impl<R: Read> Read for Rewriting<'_, R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let count = self.fill()?.read(output)?;
        self.given += count;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_replacement_however_the_input_is_cut() {
        let path = |digit: &str, name| {
            StorePath::from_base_name(&format!("1{}-{name}", digit.repeat(31))).unwrap()
        };
        let pairs =
            [(path("a", "lib-1.0"), path("b", "lib-1.1")), (path("c", "x-9"), path("d", "x-10"))];
        let rewriter = Rewriter::of(pairs.to_vec());
        let [(a, b), (c, d)] = pairs.map(|(old, new)| (old.base_name(), new.base_name()));
        let words = [&a, &a[..32], &c, &c[..31], "/nix/store/", "\0", "0123", "-lib"];
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let text =
                String::from_iter((0..rng.usize(..80)).map(|_| words[rng.usize(..words.len())]));
            let wanted =
                text.replace(&a, &b).replace(&a[..32], &b[..32]).replace(&c[..32], &d[..32]);
            let mut found = String::new();
            Rewriting::new(&rewriter, text.as_bytes(), rng.usize(..300))
                .read_to_string(&mut found)
                .unwrap();
            assert_eq!(found, wanted, "seed {seed}");
        }
    }
}
