//! The targets for the files that say what to fetch, or spare a fetch.

use narfs_cache::{Needs, check_bundle};
use narfs_environments::internal::VersionFile;
use narfs_environments::{Environment, PackageIndex};
use narfs_nar::Index;
use narfs_store_client::UnsignedListing;
use narfs_types::NarHash;

/// A listing that is accepted gives the same tree after narfs has written it again.
pub fn listing(data: &[u8]) {
    let Some((size, file)) = data.split_first_chunk() else { return };
    let nar_size = u32::from_le_bytes(*size).into();
    if let Ok(tree) = UnsignedListing::new(file.to_vec().into()).decode(nar_size) {
        assert_eq!(Index::from_listing(&tree.to_listing().unwrap(), nar_size).unwrap(), tree);
    }
}

fn packed(bytes: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(bytes, 1).unwrap()
}

/// No bundle that is cut short is accepted. The input is also tried as a head, a zero and parts
/// with `~~` between them, and then `@` in the head stands for the next part's size and hash.
pub fn bundle(data: &[u8]) {
    let (head, mut parts) = data.split_at(data.iter().position(|&it| it == 0).unwrap_or(0));
    let (mut head, mut stored) = (String::from_utf8_lossy(head).into_owned(), Vec::new());
    parts = parts.get(1..).unwrap_or_default();
    for _ in 0..head.matches('@').count().min(8) {
        let len = parts.windows(2).position(|it| it == b"~~").unwrap_or(parts.len());
        let part = packed(&parts[..len]);
        let described = format!(r#""size":{},"hash":"{}""#, part.len(), NarHash::of(&part));
        (head, parts) =
            (head.replacen('@', &described, 1), parts.get(len + 2..).unwrap_or_default());
        stored.extend(part);
    }
    let head = packed(head.as_bytes());
    let (len, hash) = ((head.len() as u32).to_le_bytes(), NarHash::of(&head).0);
    let start = [&b"narfs-bundle-1\n\n"[..], &len, &hash, &head].concat();
    assert!(check_bundle(&start[..start.len() - 1]).is_err());
    for file in [data, &[start, stored].concat()] {
        let _ = check_bundle(file);
    }
}

/// Every package that a search finds has a name that is safe to print. The input is also tried as
/// the unpacked lines.
pub fn package_index(data: &[u8]) {
    for file in [data, &[&b"NIXI\x01\0\0\0\0\0\0\0"[..], &packed(data)].concat()] {
        let Ok(index) = PackageIndex::from_database(file) else { continue };
        for package in index.search("e").iter().take(4) {
            assert!(!package.name().contains(char::is_control));
            let _ = index.resolve(&package.name());
        }
    }
}

/// Every version that is found is safe to print.
pub fn version_index(data: &[u8]) {
    for file in [VersionFile::Current, VersionFile::Outputs] {
        let Ok(table) = file.parse(data) else { continue };
        for release in
            ["hello", "ffmpeg", ""].into_iter().flat_map(|it| table.releases(it).unwrap())
        {
            assert!(!release.version.contains(char::is_control));
            assert_eq!(table.outputs(&release.path).unwrap()["out"], release.path);
        }
    }
}

/// A lock or environment file that is accepted says nothing that a terminal would act on.
pub fn environment(data: &[u8]) {
    if let Ok(environment) = Environment::parse(&String::from_utf8_lossy(data), "x86_64-linux") {
        assert!(environment.left_out().iter().all(|it| !it.contains(char::is_control)));
    }
}

/// A devbox.json, which may have comments.
pub fn devbox_json(data: &[u8]) {
    let _ = narfs_environments::internal::check_devbox_json(&String::from_utf8_lossy(data));
}

/// A program's file is read only in small pieces.
pub fn program(data: &[u8]) {
    Needs::of(|offset, len| {
        assert!(len <= 16 << 10);
        let rest = data.get(usize::try_from(offset).ok()?..)?;
        Some(rest[..rest.len().min(len as usize)].to_vec())
    });
}

#[cfg(test)]
#[test]
fn the_fixture_is_a_whole_bundle() {
    assert!(check_bundle(&crate::seeds::fixture("bundle-1/bundle")).is_ok());
}
