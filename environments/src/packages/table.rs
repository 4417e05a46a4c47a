//! An index as lines of text, in memory or in its file in the cache folder.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// No line of a sorted table is longer, with its line break.
pub const MAX_LINE_LEN: usize = 1024;

#[derive(Debug)]
pub enum Table {
    Memory(String),
    /// A large table is searched in place, since reading it would take longer than a whole run.
    File(File, Range<u64>),
}

impl Table {
    fn len(&self) -> u64 {
        match self {
            Self::Memory(text) => text.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    fn read(&self, at: u64, most: usize) -> io::Result<Vec<u8>> {
        let len = self.len().saturating_sub(at).min(most as u64) as usize;
        match self {
            Self::Memory(text) => Ok(text.bytes().skip(at as usize).take(len).collect()),
            Self::File(file, range) => {
                let mut bytes = vec![0; len];
                file.read_exact_at(&mut bytes, range.start + at).map(|()| bytes)
            }
        }
    }

    pub fn into_text(self) -> io::Result<String> {
        match self {
            Self::Memory(text) => Ok(text),
            file => String::from_utf8(file.read(0, usize::MAX)?).map_err(io::Error::other),
        }
    }

    /// The first line that starts at `at` or later, and where the next one starts.
    fn line_from(&self, at: u64) -> io::Result<Option<(String, u64)>> {
        let from = at.saturating_sub(1);
        let bytes = self.read(from, 2 * MAX_LINE_LEN)?;
        let mut starts = memchr::memchr_iter(b'\n', &bytes).map(|end| end + 1);
        let start = if at == 0 { Some(0) } else { starts.next() };
        Ok(start.zip(starts.next()).map(|(start, next)| {
            (String::from_utf8_lossy(&bytes[start..next - 1]).into(), from + next as u64)
        }))
    }

    /// In a sorted table, the rest of each line that starts with `start`.
    pub fn lines_after(&self, start: &str) -> io::Result<Vec<String>> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.line_from(middle)? {
                Some((line, _)) if *line < *start => low = middle + 1,
                _ => high = middle,
            }
        }
        let mut found = Vec::new();
        while let Some((line, next)) = self.line_from(low)?
            && let Some(rest) = line.strip_prefix(start)
        {
            found.push(rest.into());
            low = next;
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_what_a_scan_finds() {
        for count in [0, 1, 2, 700] {
            let mut lines = Vec::from_iter((0..count).map(|n| format!("{}\t{n}\n", n % 90)));
            lines.sort();
            let table = Table::Memory(lines.concat());
            for start in (0..100).map(|n| format!("{n}\t")) {
                let scanned = lines.iter().filter_map(|it| it.trim_end().strip_prefix(&start));
                assert_eq!(table.lines_after(&start).unwrap(), Vec::from_iter(scanned));
            }
        }
    }
}
