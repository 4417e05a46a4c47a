use narfs_environments::PackageIndex;

use crate::names_of;

fn database() -> Vec<u8> {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/package-index/database");
    std::fs::read(file).unwrap()
}

#[test]
fn an_attribute_wins_and_a_command_needs_an_evident_choice() {
    let index = PackageIndex::from_database(&database()[..]).unwrap();
    for (name, wanted) in [
        ("ripgrep", &["ripgrep-14.1.0"][..]),
        ("rg", &["ripgrep-14.1.0"]),
        ("openssl", &["openssl-3.0.13-bin", "openssl-3.0.13-man"]),
        ("c_rehash", &["openssl-3.0.13-bin", "openssl-3.0.13-man"]),
        ("openssl.dev", &["openssl-3.0.13-dev"]),
        ("jq", &["jq-1.7.1-bin"]),
        ("sort", &["coreutils-9.5"]),
        ("blackd", &["python3.12-black-24.4"]),
        ("python3Packages.black", &["python3.12-black-24.4"]),
        ("only-inside", &["helper-2.0"]),
    ] {
        assert_eq!(names_of(&index.resolve(name).unwrap()), wanted, "{name}");
    }
    for (name, message) in [
        ("ls", "name one of them: busybox, coreutils, coreutils-full"),
        ("ripgerp", "did you mean ripgrep?"),
        ("firefox", "narfs search"),
        ("notes", "no package or command"),
        (".hidden-wrapped", "no package or command"),
        ("", "no package or command"),
    ] {
        let error = index.resolve(name).unwrap_err().to_string();
        assert!(error.contains(message), "{name}: {error}");
    }
}

#[test]
fn a_search_gives_the_closest_first_with_versions() {
    let index = PackageIndex::from_database(&database()[..]).unwrap();
    let found =
        |word| Vec::from_iter(index.search(word).iter().map(|it| (it.name(), it.version())));
    assert_eq!(found("JQ"), [("jq".into(), "1.7.1"), ("busybox".into(), "1.36.1")]);
    assert_eq!(found("black")[0], ("black".into(), "24.4"));
}

#[test]
fn a_database_that_is_cut_foreign_or_newer_is_refused() {
    let whole = database();
    (0..whole.len()).for_each(|len| assert!(PackageIndex::from_database(&whole[..len]).is_err()));
    let error = |bytes: &[u8]| PackageIndex::from_database(bytes).unwrap_err().to_string();
    assert!(error(b"<!DOCTYPE html><html>").contains("NIXI"));
    assert!(error(&[b"NIXI\x02", &whole[5..]].concat()).contains("upgrade narfs"));
}
