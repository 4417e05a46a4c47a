use narfs_types::StorePath;

const HASH: &str = "22lrzcnq9ch2f3sz8d2idrm9gn72vcy2";

fn named(name: &str) -> Result<StorePath, narfs_types::ParseError> {
    format!("/nix/store/{HASH}-{name}").parse()
}

#[test]
fn every_name_that_nix_allows_is_accepted() {
    for name in ["a", "Cargo.lock", ".config", "...", "..a", "-", "aZ09+-._?=", &"n".repeat(211)] {
        let path = named(name).unwrap();
        assert_eq!((path.hash().as_str(), path.name()), (HASH, name));
        assert_eq!(path.to_string(), format!("/nix/store/{HASH}-{name}"));
        assert_eq!(StorePath::from_base_name(&path.base_name()), Ok(path));
    }
}

#[test]
fn every_other_name_is_refused() {
    for name in ["", ".", "..", ".-a", "..-a", "a b", "a/b", "é", "a\n", "a~", &"n".repeat(212)] {
        assert!(named(name).is_err(), "{name:?}");
    }
}

#[test]
fn the_hash_part_is_exactly_32_nixbase32_digits() {
    for hash in ["", &HASH[1..], &format!("{HASH}0"), &HASH.replace('2', "e"), &"é".repeat(16)] {
        assert!(StorePath::from_base_name(&format!("{hash}-a")).is_err(), "{hash}");
    }
    assert!(StorePath::from_base_name(HASH).is_err());
}

#[test]
fn a_path_is_normalised_and_must_lie_directly_in_the_store() {
    for dir in ["//nix//store/", "/nix/./store", "/nix/var/../store"] {
        assert_eq!(format!("{dir}/{HASH}-a/").parse(), named("a"));
    }
    for dir in ["", "nix/store", "/gnu/store", "/nix/store/sub", "/nix/store/.."] {
        assert!(format!("{dir}/{HASH}-a").parse::<StorePath>().is_err(), "{dir}");
    }
}

#[test]
fn paths_sort_as_their_text_does() {
    let paths = (0..200u8).map(|n| {
        let digest = narfs_types::Hash::of(narfs_types::HashAlgo::Sha1, &[n / 2]);
        StorePath::from_base_name(&format!("{}-{n}", digest.to_nixbase32())).unwrap()
    });
    let mut paths: Vec<_> = paths.collect();
    paths.sort();
    assert!(paths.is_sorted_by_key(StorePath::to_string));
}
