use std::fs;

use narfs_test_data::data;
use narfs_types::{
    Grounds, MAX_UNSIGNED_NAR_SIZE, NarInfo, PathInfo, PublicKey, SecretKey, StorePath,
    TrustPolicy, Untrusted,
};

use crate::{narinfo_texts, narinfos_in};

fn key_pair(name: &str, seed: u8) -> (String, String) {
    let key = ed25519_dalek::SigningKey::from_bytes(&[seed; 32]);
    let text = |bytes: &[u8]| format!("{name}:{}", data_encoding::BASE64.encode(bytes));
    (text(&key.to_keypair_bytes()), text(key.verifying_key().as_bytes()))
}

fn unsigned() -> PathInfo {
    crate::narinfos::MINIMAL.parse::<NarInfo>().unwrap().info
}

#[test]
fn every_real_signature_verifies_and_fails_once_a_signed_field_changes() {
    let key = fs::read_to_string(data!("narinfo/cache.nixos.org-1.pub")).unwrap();
    let policy = TrustPolicy::new(vec![key.parse().unwrap()]);
    let mut narinfos = narinfos_in(&data!("cache-real"));
    for name in ["narinfo/cache.nixos.org.txt", "narinfo/big.narinfo"] {
        narinfos.extend(narinfo_texts(&data!(name)).iter().map(|text| text.parse().unwrap()));
    }
    let changes: [fn(&mut PathInfo); 5] = [
        |info| info.path = StorePath::new(info.path.hash(), "other".parse().unwrap()),
        |info| info.nar_hash.0[31] ^= 1,
        |info| info.nar_size += 8,
        |info| _ = info.references.insert(format!("/nix/store/{:032}-a", 0).parse().unwrap()),
        |info| {
            if info.references.pop_last().is_none() {
                info.references.insert(info.path.clone());
            }
        },
    ];
    for NarInfo { info, .. } in narinfos {
        assert_eq!(policy.judge(&info, false), Ok(Grounds::Signature), "{}", info.path);
        for change in changes {
            let mut changed = PathInfo { ca: None, ..info.clone() };
            change(&mut changed);
            let refusal = Untrusted::BadSignature("cache.nixos.org-1".into());
            assert_eq!(policy.judge(&changed, false), Err(refusal), "{}", info.path);
        }
    }
}

#[test]
fn one_good_signature_is_enough_and_a_refusal_names_the_signer_and_the_remedy() {
    let [(ours, public), (theirs, _)] = [key_pair("ours", 1), key_pair("theirs", 2)];
    let policy = TrustPolicy::new(vec![public.parse().unwrap()]);
    let mut info = unsigned();
    info.signatures.insert("not a signature".parse().unwrap());
    assert_eq!(policy.judge(&info, false), Err(Untrusted::Unsigned));
    info.sign(&theirs.parse().unwrap());
    let refusal = policy.judge(&info, false).unwrap_err().to_string();
    assert!(refusal.contains("theirs") && refusal.contains("--trusted-public-key"), "{refusal}");
    info.sign(&key_pair("ours", 3).0.parse().unwrap());
    assert_eq!(policy.judge(&info, false), Err(Untrusted::BadSignature("ours".into())));
    info.sign(&ours.parse().unwrap());
    assert_eq!(policy.judge(&info, false), Ok(Grounds::Signature));
}

#[test]
fn only_a_trusted_source_or_turning_checks_off_waives_the_signature() {
    let mut policy = TrustPolicy::new(Vec::new());
    let info = PathInfo { ultimate: true, ..unsigned() };
    assert_eq!(policy.judge(&info, false), Err(Untrusted::Unsigned));
    assert_eq!(policy.judge(&info, true), Ok(Grounds::TrustedSource));
    policy.require_sigs = false;
    assert_eq!(policy.judge(&info, false), Ok(Grounds::Unchecked));
}

#[test]
fn a_content_address_counts_only_for_the_path_that_follows_from_it() {
    let policy = TrustPolicy::new(Vec::new());
    for NarInfo { info, .. } in narinfos_in(&data!("cache-ca")) {
        assert_eq!(policy.judge(&info, false), Ok(Grounds::ContentAddress));
        for changed in [
            PathInfo { path: unsigned().path, ..info.clone() },
            PathInfo { references: [unsigned().path].into(), ..info.clone() },
            PathInfo { references: [info.path.clone()].into(), ..info.clone() },
        ] {
            assert_eq!(policy.judge(&changed, false), Err(Untrusted::FalseContentAddress));
        }
        let huge = PathInfo { nar_size: MAX_UNSIGNED_NAR_SIZE + 1, ..info };
        assert_eq!(policy.judge(&huge, false), Err(Untrusted::TooLarge(huge.nar_size)));
    }
}

#[test]
fn a_secret_key_is_never_shown() {
    let (secret, public) = key_pair("ours", 1);
    let key: SecretKey = format!("{secret}\r\n").parse().unwrap();
    assert_eq!(key.public_key().to_string(), public);
    let mistaken = secret.parse::<PublicKey>().unwrap_err().to_string();
    let cut = secret[..60].parse::<SecretKey>().unwrap_err().to_string();
    assert!(mistaken.contains("secret key"), "{mistaken}");
    for shown in [format!("{key:?}"), mistaken, cut] {
        assert!(!shown.contains(&secret[5..20]), "{shown}");
    }
}

#[test]
fn false_signatures_cost_a_bounded_number_of_checks_and_a_short_message() {
    let key: narfs_types::SecretKey = "a:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA7aie8zrakLWKjqNAqbw1zZTIVdx3iQ6Y6wEihi1naKQ==".parse().unwrap();
    let path = "/nix/store/00000000000000000000000000000000-x".parse().unwrap();
    let mut info = narfs_types::PathInfo::new(path, narfs_types::NarHash([0; 32]), 1);
    let junk =
        |name: String, number: usize| format!("{name}:++{number:04}{}==", "A".repeat(80)).into();
    info.signatures.extend((0..1000).map(|number| junk(format!("K{number}"), 0)));
    let policy = TrustPolicy::new(vec![key.public_key()]);
    assert!(policy.judge(&info, false).unwrap_err().to_string().len() < 200);

    info.sign(&key);
    info.signatures.extend((0..15).map(|number| junk("a".into(), number)));
    assert_eq!(policy.judge(&info, false), Ok(Grounds::Signature));
    info.signatures.insert(junk("a".into(), 15));
    assert_eq!(policy.judge(&info, false), Err(Untrusted::BadSignature("a".into())));
}
