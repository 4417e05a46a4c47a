//! The built-in types. Building a store contacts nobody.

use narfs_config::{StoreEnvironment, builtin_stores, parse_store_url};
use narfs_test_data::{data, files};

/// Each source's name, and whether it is trusted.
fn sources(toml: &str) -> Vec<(String, bool)> {
    let store =
        builtin_stores().build(&toml::from_str(toml).unwrap(), &StoreEnvironment::default());
    let sources = store.unwrap().sources();
    sources.iter().map(|source| (source.name().to_owned(), source.is_trusted())).collect()
}

#[test]
fn a_url_and_a_table_describe_the_same_store() {
    for (url, table) in [
        ("unix:///run/a%20b", "type = 'daemon', socket = '/run/a b'"),
        ("http://127.0.0.1:1/sub/", "type = 'http', url = 'http://127.0.0.1:1/sub'"),
        ("file:///srv/cache/?trusted=1", "type = 'file', path = '/srv/cache', trusted = true"),
        (
            "s3://b?endpoint=http://127.0.0.1:1",
            "type = 's3', bucket = 'b', endpoint = 'http://127.0.0.1:1'",
        ),
        ("memory://", "type = 'memory'"),
    ] {
        assert_eq!(sources(&format!("root = '{url}'")), sources(&format!("root = {{ {table} }}")));
    }
}

#[test]
fn only_a_local_daemon_is_trusted_unless_the_url_says_otherwise() {
    let is_trusted = |url: String| sources(&format!("root = '{url}'"))[0].1;
    for url in ["daemon", "unix:///s", "ssh-ng://localhost", "http://127.0.0.1:1", "file:///c"] {
        assert_eq!(is_trusted(url.into()), url == "daemon" || url.starts_with("unix"), "{url}");
        for (yes, no) in [("true", "false"), ("yes", "no"), ("1", "0")] {
            assert!(is_trusted(format!("{url}?trusted={yes}&unknown-parameter=1")));
            assert!(!is_trusted(format!("{url}?trusted={no}")));
        }
    }
}

#[test]
fn two_memory_urls_are_two_stores_and_one_name_is_one() {
    let chain =
        |members| format!("root = {{ type = 'chain', stores = {members} }}\nm = 'memory://'");
    assert_eq!(sources(&chain("['memory://', 'memory://']")).len(), 2);
    assert_eq!(sources(&chain("['m', 'm']")).len(), 1);
}

#[test]
fn each_sample_url_is_parsed_unless_it_names_a_local_store_that_is_not_there() {
    for file in files(&data!("store-reference"), "txt") {
        let text = std::fs::read_to_string(&file).unwrap();
        match parse_store_url(&text) {
            Ok(url) => assert!(["unix", "ssh", "ssh-ng"].contains(&url.scheme()), "{text}"),
            Err(error) => {
                assert!(
                    file.file_name().unwrap().to_str().unwrap().starts_with("local"),
                    "{error}"
                );
                assert!(error.to_string().contains("unix://"), "{error}");
            }
        }
    }
}
