use narfs_types::text::decode;

#[test]
fn text_as_people_save_it_decodes_like_the_clean_form() {
    let clean = "key = é\nother = 𝄞\n";
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", clean.replace('\n', ending));
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Ok(clean), "{bytes:?}");
            }
        }
    }
}

#[test]
fn another_encoding_is_refused_with_the_cause_and_the_remedy() {
    let cases: [(&[u8], _); 3] =
        [(b"a\n\xe9\n", "line 2"), (b"\xff\xfe\0\0a\0\0\0", "UTF-32"), (b"\xff\xfea\0b", "UTF-16")];
    for (bytes, cause) in cases {
        let message = decode(bytes).unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("as UTF-8"), "{message}");
    }
}
