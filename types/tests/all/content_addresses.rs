use std::fs;

use narfs_test_data::{data, files};
use narfs_types::{CAHash, CAMethod, ContentHasher, Hash, HashAlgo};
use serde_json::{Value, from_value, json};

use crate::hashes::ALGOS;
use crate::{narinfo_texts, narinfos_in};

fn optional(value: Value) -> Result<Option<CAHash>, String> {
    CAHash::deserialize_optional(value).map_err(|error| error.to_string())
}

#[test]
fn each_sample_path_follows_from_its_content_address() {
    let real = narinfo_texts(&data!("narinfo/cache.nixos.org.txt"));
    let mut narinfos = narinfos_in(&data!("cache-ca"));
    narinfos.extend(real.iter().filter(|t| t.contains("\nCA: ")).map(|t| t.parse().unwrap()));
    assert_eq!(narinfos.len(), 16);
    for narinfo in narinfos {
        assert!(narinfo.info.plausible_ca().is_some(), "{}", narinfo.info.path);
    }
}

#[test]
fn each_method_and_algorithm_goes_to_text_and_json_and_back() {
    let methods = [(CAMethod::Flat, "fixed:", ""), (CAMethod::Nar, "fixed:r:", "r:")];
    let kinds = ALGOS.into_iter().flat_map(|algo| methods.map(|method| (algo, method)));
    let text = (HashAlgo::Sha256, (CAMethod::Text, "text:", "text:"));
    for (algo, (method, text_prefix, json_prefix)) in kinds.chain([text]) {
        let hash = Hash::of(algo, b"abc");
        let ca = CAHash::new(method, hash).unwrap();
        let hash_algo = format!("{json_prefix}{algo}");
        assert_eq!((ca.method(), ca.hash()), (method, hash));
        assert_eq!(ca.method_with_algo().prefixed_algo(), hash_algo);
        assert_eq!(ca.to_string(), format!("{text_prefix}{hash}"));
        assert_eq!(json!(ca), json!({"hash": hash.to_nixbase32(), "hashAlgo": hash_algo}));
        for digest in [hash.to_base16(), hash.to_nixbase32(), hash.to_base64()] {
            assert_eq!(format!("{text_prefix}{algo}:{digest}").parse(), Ok(ca));
            assert_eq!(optional(json!({"hash": digest, "hashAlgo": hash_algo})), Ok(Some(ca)));
        }
    }
}

#[test]
fn a_malformed_content_address_is_refused() {
    let (sha1, sha256) = (Hash::of(HashAlgo::Sha1, b""), Hash::of(HashAlgo::Sha256, b""));
    for text in [
        format!("text:{sha1}"),
        format!("fixed:text:{sha256}"),
        format!("text:r:{sha256}"),
        format!("r:{sha256}"),
        format!("fixed:r:r:{sha256}"),
        "fixed:sha256".into(),
        sha256.to_string(),
    ] {
        assert!(text.parse::<CAHash>().is_err(), "{text}");
    }
}

#[test]
fn in_json_neither_key_means_none_and_one_alone_is_a_missing_field() {
    assert_eq!(optional(json!({"path": "x"})), Ok(None));
    assert_eq!(optional(json!({"hashAlgo": "md5"})), Err("missing field `hash`".into()));
    assert_eq!(optional(json!({"hash": "00"})), Err("missing field `hashAlgo`".into()));
}

#[test]
fn the_json_that_nix_writes_is_read() {
    for file in files(&data!("ca-json"), "json") {
        let name = file.file_name().unwrap().to_str().unwrap();
        let value: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        let output = &value["outputs"]["out"];
        if output.is_null() {
            assert_eq!(from_value::<CAHash>(value.clone()).unwrap().hash().to_sri(), value["hash"]);
        } else if name.contains("bar") {
            let ca = optional(output.clone()).unwrap().unwrap();
            assert_eq!(ca.store_path("bar", [], false).unwrap().to_string(), output["path"]);
        } else {
            assert_eq!(optional(output.clone()), Ok(None), "{name}");
        }
    }
}

#[test]
fn self_references_count_as_zeros_wherever_the_input_is_split() {
    let own = "22lrzcnq9ch2f3sz8d2idrm9gn72vcy2";
    let content = format!("ab{own}{own}-{}", &own[..31]);
    let zeroed = content.replace(own, &"\0".repeat(32));
    for (hashed, is_true) in
        [(format!("{zeroed}|2|34"), true), (zeroed, true), (content.clone(), false)]
    {
        for at in 0..=content.len() {
            let expected = Hash::of(HashAlgo::Sha256, hashed.as_bytes());
            let mut hasher = ContentHasher::new(expected, Some(own.parse().unwrap()));
            hasher.update(&content.as_bytes()[..at]);
            hasher.update(&content.as_bytes()[at..]);
            assert_eq!(hasher.matches(), is_true, "{hashed:?} at {at}");
        }
    }
}
