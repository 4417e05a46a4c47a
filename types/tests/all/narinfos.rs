use narfs_test_data::data;
use narfs_types::NarInfo;

use crate::narinfo_texts;

pub const MINIMAL: &str = "StorePath: /nix/store/p9zghh1nh1i44qi2jml50ww2z2z2wvd4-mailcap-2.1.54\n\
    URL: nar/a.nar?x=1\n\
    NarHash: sha256:1xbjd7qddfb3r809w1dyp7bhbpa8xvll9n295q1x38fa05v68spz\n\
    NarSize: 119360\n";

fn with(lines: &str) -> Result<NarInfo, narfs_types::ParseError> {
    format!("{MINIMAL}{lines}").parse()
}

#[test]
fn real_narinfos_are_written_back_as_they_were_read() {
    let mut texts = narinfo_texts(&data!("narinfo/cache.nixos.org.txt"));
    assert_eq!(texts.len(), 480);
    texts.extend(narinfo_texts(&data!("narinfo/big.narinfo")));
    for text in texts {
        let written = text.parse::<NarInfo>().unwrap().to_string();
        let lines = |text: &str| {
            let kept = text.lines().filter(|line| !line.starts_with("System: "));
            kept.map(str::to_owned).collect::<Vec<_>>()
        };
        assert_eq!(lines(&written), lines(&text));
    }
}

#[test]
fn absent_and_empty_fields_mean_what_they_mean_to_nix() {
    for lines in ["", "Compression: \nReferences: \nDeriver: unknown-deriver\nCA: \n"] {
        let narinfo = with(lines).unwrap();
        assert_eq!((&*narinfo.compression, &*narinfo.url), ("bzip2", "nar/a.nar?x=1"));
        assert_eq!((narinfo.info.deriver, narinfo.info.ca), (None, None));
        assert!(narinfo.info.references.is_empty());
    }
    assert_eq!(with("Compression: xz\nCompression: zstd\n").unwrap().compression, "zstd");
}

#[test]
fn a_missing_field_is_named() {
    for line in MINIMAL.split_inclusive('\n') {
        let error = MINIMAL.replace(line, "").parse::<NarInfo>().unwrap_err().to_string();
        assert!(error.contains(line.split(':').next().unwrap()), "{error}");
    }
}

#[test]
fn a_malformed_narinfo_is_refused() {
    let references = "References: p9zghh1nh1i44qi2jml50ww2z2z2wvd4-a\n";
    let twice = references.repeat(2);
    let cut = references.trim_end();
    for lines in ["NarSize: 0\n", "NarSize: -1\n", "no colon\n", "References: x\n", &twice, cut] {
        assert!(with(lines).is_err(), "{lines}");
    }
}

#[test]
fn a_signature_with_a_line_break_cannot_forge_a_field() {
    let mut narinfo = with("").unwrap();
    narinfo.info.signatures.insert("key:x\nURL: elsewhere".parse().unwrap());
    assert_eq!(narinfo.to_string().parse::<NarInfo>().unwrap().url, narinfo.url);
}
