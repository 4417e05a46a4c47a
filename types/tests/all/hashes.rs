use narfs_types::{Hash, HashAlgo, Hasher, NarHash, nixbase32};

pub const ALGOS: [HashAlgo; 4] =
    [HashAlgo::Md5, HashAlgo::Sha1, HashAlgo::Sha256, HashAlgo::Sha512];

#[test]
fn the_digests_of_abc_are_the_published_ones() {
    let starts = ["900150983cd24fb0", "a9993e364706816a", "ba7816bf8f01cfea", "ddaf35a193617aba"];
    for (algo, start) in ALGOS.into_iter().zip(starts) {
        assert!(Hash::of(algo, b"abc").to_base16().starts_with(start), "{algo}");
        let mut hasher = Hasher::new(algo);
        b"abc".chunks(1).for_each(|piece| hasher.update(piece));
        assert_eq!(hasher.finish(), Hash::of(algo, b"abc"));
    }
    assert_eq!(Hash::of(HashAlgo::Md5, b"abc").to_string(), "md5:3jgzhjhz9zjvbb0kyj7jc500ch");
    let sha256 = "sha256:1b8m03r63zqhnjf7l5wnldhh7c134ap5vpj0850ymkq1iyzicy5s";
    assert_eq!(NarHash::of(b"abc").to_string(), sha256);
    let sri = "sha256-ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";
    assert_eq!(Hash::of(HashAlgo::Sha256, b"abc").to_sri(), sri);
}

#[test]
fn every_text_form_of_a_hash_is_read() {
    for (algo, byte) in ALGOS.into_iter().flat_map(|algo| (0..50).map(move |byte| (algo, byte))) {
        let hash = Hash::of(algo, &[byte]);
        let hex = hash.to_base16();
        for digest in [hex.to_uppercase(), hex, hash.to_nixbase32(), hash.to_base64()] {
            assert_eq!(Hash::parse_as(algo, &digest), Ok(hash));
            assert_eq!(format!("{algo}:{digest}").parse(), Ok(hash));
        }
        assert_eq!(hash.to_sri().parse(), Ok(hash));
        assert_eq!(hash.to_sri().trim_end_matches('=').parse(), Ok(hash));
    }
}

#[test]
fn a_malformed_hash_is_refused() {
    let md5 = Hash::of(HashAlgo::Md5, b"");
    let (hex, base64) = (md5.to_base16(), md5.to_base64());
    for text in [
        String::new(),
        "md5:".into(),
        hex.clone(),
        format!("md4:{hex}"),
        format!("sha256:{hex}"),
        format!("md5:{hex}0"),
        format!("md5-{hex}"),
        format!("sha1-{base64}"),
        format!("md5:{}", "é".repeat(16)),
        format!("md5:{}", "e".repeat(26)),
    ] {
        assert!(text.parse::<Hash>().is_err(), "{text}");
    }
    assert!(md5.to_string().parse::<NarHash>().is_err());
}

#[test]
fn nixbase32_is_one_little_endian_number_and_refuses_stray_bits() {
    assert_eq!(nixbase32::encode(&[0x1f]), "0z");
    assert_eq!(nixbase32::encode(&[0, 1]), "0080");
    for len in 0..=64 {
        let bytes = Hash::of(HashAlgo::Sha512, &[len]).digest()[..len.into()].to_vec();
        let text = nixbase32::encode(&bytes);
        assert_eq!(text.len(), (bytes.len() * 8).div_ceil(5));
        assert_eq!(nixbase32::decode(&text), Ok(bytes));
    }
    assert_eq!(nixbase32::decode("7z"), Ok(vec![0xff]));
    for text in ["8z", "0e", "0o", "0t", "0u", "0A", "0="] {
        assert!(nixbase32::decode(text).is_err(), "{text}");
    }
}
