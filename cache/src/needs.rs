//! What a program's file says that it needs in order to run.

use elf::abi::{
    DT_NEEDED, DT_RPATH, DT_RUNPATH, DT_STRTAB, EI_NIDENT, PT_DYNAMIC, PT_INTERP, PT_LOAD,
};
use elf::dynamic::DynamicTable;
use elf::endian::AnyEndian;
use elf::file::{FileHeader, parse_ident};
use elf::segment::{ProgramHeader, SegmentTable};

const PAGE_LEN: u64 = 4096;
const MAX_TABLE_LEN: u64 = 16 << 10;
const MAX_LIBRARIES: usize = 256;

/// The files that a program or a library names. They are only hints.
#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Needs {
    /// The loader of an ELF file, or the program on a script's `#!` line.
    pub interpreter: Option<String>,
    /// The folders in which its libraries are looked for. They may start with `$ORIGIN`.
    pub search_path: Vec<String>,
    /// The names of those libraries.
    pub libraries: Vec<String>,
}

impl Needs {
    /// Reads them through `read`, which gives up to a length of the file from an offset.
    ///
    /// A file that is damaged, or of another kind, gives `None`.
    pub fn of(read: impl Fn(u64, u64) -> Option<Vec<u8>>) -> Option<Self> {
        let start = read(0, PAGE_LEN)?;
        if let Some(line) = start.strip_prefix(b"#!") {
            let program = line.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
            return Some(Self {
                interpreter: String::from_utf8(program.into()).ok(),
                ..Self::default()
            });
        }
        let (ident, tail) = start.split_at_checked(EI_NIDENT)?;
        let header = FileHeader::parse_tail(parse_ident::<AnyEndian>(ident).ok()?, tail).ok()?;
        let table_len = u64::from(header.e_phnum) * u64::from(header.e_phentsize);
        let table = read(header.e_phoff, table_len.min(MAX_TABLE_LEN))?;
        let segments = Vec::from_iter(SegmentTable::new(header.endianness, header.class, &table));
        let segment = |kind| segments.iter().find(|segment| segment.p_type == kind);
        let string = |offset| {
            let bytes = read(offset, PAGE_LEN)?;
            String::from_utf8(bytes.split(|&byte| byte == 0).next()?.into()).ok()
        };
        let dynamic = segment(PT_DYNAMIC)?;
        let table = read(dynamic.p_offset, dynamic.p_filesz.min(MAX_TABLE_LEN))?;
        let entries = DynamicTable::new(header.endianness, header.class, &table).into_iter();
        let entries = Vec::from_iter(entries.take_while(|entry| entry.d_tag != 0));
        let values = |tag| entries.iter().filter(move |it| it.d_tag == tag).map(|it| it.d_val());
        let strings = offset_of(&segments, values(DT_STRTAB).next()?)?;
        let named = |at: u64| string(strings.checked_add(at)?);
        let search_path = values(DT_RUNPATH).chain(values(DT_RPATH)).next().and_then(named);
        Some(Self {
            interpreter: segment(PT_INTERP).and_then(|it| string(it.p_offset)),
            search_path: search_path.iter().flat_map(|it| it.split(':')).map(Into::into).collect(),
            libraries: values(DT_NEEDED).take(MAX_LIBRARIES).filter_map(named).collect(),
        })
    }
}

/// Where in the file an address in memory lies.
fn offset_of(segments: &[ProgramHeader], address: u64) -> Option<u64> {
    segments.iter().filter(|segment| segment.p_type == PT_LOAD).find_map(|segment| {
        let inside = address.checked_sub(segment.p_vaddr).filter(|it| *it < segment.p_filesz)?;
        segment.p_offset.checked_add(inside)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs_of(file: &[u8]) -> Option<Needs> {
        Needs::of(|offset, len| {
            let rest = file.get(usize::try_from(offset).ok()?..)?;
            Some(rest[..rest.len().min(len as usize)].to_vec())
        })
    }

    #[test]
    fn a_program_names_its_loader_and_libraries_and_a_damaged_one_nothing() {
        let program = std::fs::read("/bin/sh").unwrap();
        let needs = needs_of(&program).unwrap();
        assert!(needs.interpreter.unwrap().contains("/ld-"));
        assert!(needs.libraries.iter().any(|name| name.starts_with("libc.")));
        assert_eq!(needs_of(b"#! /bin/sh -e\nls").unwrap().interpreter.unwrap(), "/bin/sh");
        assert_eq!([&program[..40], &program[..2000], b""].map(needs_of), [None, None, None]);
    }
}
