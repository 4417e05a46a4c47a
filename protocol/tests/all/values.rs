//! Ranges, limits, and the layouts that have no golden file.

use std::collections::BTreeSet;
use std::fmt::Debug;

use bytes::Bytes;
use narfs_protocol::values::*;
use narfs_protocol::wire::*;
use narfs_protocol::{Error, Version};
use narfs_types::{CAHash, CAMethodWithAlgo, HashAlgo, NarHash, StorePath, StorePathHash};

use crate::{numbers, parse, path, version, word};

async fn read<T: Wire>(bytes: Vec<u8>) -> Result<T, Error> {
    decode(&mut &bytes[..], Version::NEWEST).await
}

async fn is_refused<T: Wire>(bytes: Vec<u8>) -> bool {
    matches!(read::<T>(bytes).await, Err(Error::Protocol(_)))
}

/// Also checks that the value cannot be read from less than all its bytes.
async fn travels_as<T: Wire + Debug + PartialEq>(minor: u8, value: T, parts: &[Vec<u8>]) {
    let bytes = parts.concat();
    assert_eq!(encode(&value, version(minor)).unwrap(), bytes, "{value:?}");
    assert_eq!(decode::<T>(&mut &bytes[..], version(minor)).await.unwrap(), value);
    for len in 0..bytes.len() {
        assert!(matches!(
            decode::<T>(&mut &bytes[..len], version(minor)).await,
            Err(Error::Closed)
        ));
    }
}

async fn ends_at<T: Wire>(max: u64) {
    for number in (0..=max.min(200)).chain([max]) {
        let value = read::<T>(numbers(&[number])).await.unwrap();
        assert_eq!(encode(&value, Version::NEWEST).unwrap(), numbers(&[number]));
    }
    if let Some(beyond) = max.checked_add(1) {
        assert!(is_refused::<T>(numbers(&[beyond])).await, "{}", std::any::type_name::<T>());
    }
}

#[tokio::test]
async fn each_integer_has_its_range() {
    ends_at::<u64>(u64::MAX).await;
    ends_at::<i64>(i64::MAX as u64).await;
    ends_at::<u32>(u32::MAX.into()).await;
    ends_at::<u8>(255).await;
    ends_at::<Bool64>(1).await;
    assert!(read::<bool>(numbers(&[2])).await.unwrap());
    assert!(is_refused::<bool>(numbers(&[1 << 32])).await);
    assert!(is_refused::<OptMicroseconds>(numbers(&[2, 0])).await);
    assert!(encode(&-1i64, Version::NEWEST).is_err());
}

#[tokio::test]
async fn closed_enums_refuse_unknown_values_and_open_ones_keep_them() {
    ends_at::<FileIngestionMethod>(1).await;
    ends_at::<BuildMode>(2).await;
    ends_at::<GCAction>(3).await;
    ends_at::<BuildStatus>(14).await;
    ends_at::<FieldType>(1).await;
    ends_at::<OptTrusted>(2).await;
    ends_at::<Verbosity>(u32::MAX.into()).await;
    ends_at::<ActivityType>(u32::MAX.into()).await;
    ends_at::<ResultType>(u32::MAX.into()).await;
    for number in 0..=14 {
        let status = read::<BuildStatus>(numbers(&[number])).await.unwrap();
        assert_eq!(status.is_success(), [0, 1, 2, 13].contains(&number));
    }
}

#[tokio::test]
async fn bytes_are_padded_with_zeros_and_with_nothing_else() {
    for len in 0..=16 {
        let bytes = vec![0xff; len];
        travels_as(10, Bytes::from(bytes.clone()), &[word(&bytes)]).await;
        for at in 8 + len..word(&bytes).len() {
            let mut dirty = word(&bytes);
            dirty[at] = 1;
            assert!(is_refused::<Bytes>(dirty).await);
        }
    }
}

#[tokio::test]
async fn a_length_or_count_beyond_the_limit_is_refused_at_once() {
    for len in [MAX_STRING_LEN + 1, u64::MAX] {
        assert!(is_refused::<Bytes>(numbers(&[len])).await);
    }
    assert!(is_refused::<Vec<Bytes>>(numbers(&[MAX_COUNT + 1])).await);
    assert!(matches!(
        read::<Vec<Bytes>>(numbers(&[MAX_COUNT, MAX_STRING_LEN])).await,
        Err(Error::Closed)
    ));
}

#[tokio::test]
async fn a_set_is_read_in_any_order_and_written_sorted() {
    let set: BTreeSet<String> =
        read([numbers(&[3]), word("b"), word("a"), word("b")].concat()).await.unwrap();
    travels_as(10, set, &[numbers(&[2]), word("a"), word("b")]).await;
}

#[tokio::test]
async fn string_types_have_their_forms_and_refuse_others() {
    let hash = NarHash::of(b"abc");
    let hex = narfs_types::Hash::from(hash).to_base16();
    travels_as(10, hash, &[word(&hex)]).await;
    assert_eq!(read::<NarHash>(word(hash.to_string())).await.unwrap(), hash);
    travels_as(10, path("a").hash(), &[word(path("a").hash().as_str())]).await;
    travels_as(10, BaseStorePath(path("a")), &[word(path("a").base_name())]).await;
    travels_as(10, HashAlgo::Sha512, &[word("sha512")]).await;
    for text in ["text:sha256", "fixed:md5", "fixed:r:sha1", "fixed:git:sha1"] {
        travels_as(10, parse::<CAMethodWithAlgo>(text), &[word(text)]).await;
    }
    let nested = format!("{}!out!bin,dev", path("a.drv"));
    travels_as(30, parse::<DerivedPath>(&nested), &[word(nested)]).await;

    assert!(is_refused::<StorePath>(word("")).await);
    assert!(is_refused::<StorePath>(word(path("a").base_name())).await);
    assert!(is_refused::<BaseStorePath>(word(path("a").to_string())).await);
    assert!(is_refused::<StorePathHash>(word("short")).await);
    assert!(is_refused::<OutputName>(word("a/b")).await);
    assert!(is_refused::<Option<CAHash>>(word("fixed:r:sha256:00")).await);
    assert!(is_refused::<DerivedPath>(word(format!("{}!", path("a.drv")))).await);
    assert!(is_refused::<DrvOutput>(word(format!("{hex}!out"))).await);
    assert!(is_refused::<Realisation>(word("{}")).await);
}

#[tokio::test]
async fn a_derived_path_keeps_its_meaning_or_is_refused() {
    let forms = ["a", "a!*", "a!out", "a.drv", "a.drv!*", "a.drv!out", "a.drv!x!*", "a.drv!x!out"];
    let impossible_before_1_30 = ["a!*", "a.drv", "a.drv!x!*", "a.drv!x!out"];
    for (form, minor) in forms.into_iter().flat_map(|form| [(form, 29), (form, 30)]) {
        let (name, outputs) = form.split_at(form.find('!').unwrap_or(form.len()));
        let value: DerivedPath = parse(&format!("{}{outputs}", path(name)));
        let encoded = encode(&value, version(minor));
        if minor < 30 && impossible_before_1_30.contains(&form) {
            assert!(matches!(encoded, Err(Error::Unsupported { .. })), "{form}");
        } else {
            let again = decode::<DerivedPath>(&mut &encoded.unwrap()[..], version(minor)).await;
            assert_eq!(again.unwrap(), value, "{form} at 1.{minor}");
        }
    }
}

#[tokio::test]
async fn each_kind_of_derivation_output_has_its_three_strings() {
    use DerivationOutput::*;
    let (out, hex) = (path("out").to_string(), "ab".repeat(20));
    for (output, strings) in [
        (InputAddressed(path("out")), [&*out, "", ""]),
        (Fixed(path("out"), parse(&format!("fixed:r:sha1:{hex}"))), [&out, "r:sha1", &hex]),
        (Floating(parse("text:sha256")), ["", "text:sha256", ""]),
        (Deferred, ["", "", ""]),
        (Impure(parse("fixed:sha256")), ["", "sha256", "impure"]),
    ] {
        let derivation = BasicDerivation {
            outputs: [(parse("out"), output)].into(),
            input_sources: [path("out")].into(),
            platform: "system".into(),
            builder: "sh".into(),
            args: vec!["-c".into()],
            env: [("key".into(), "value".into())].into(),
        };
        let one = |texts: &[&str]| [numbers(&[1]), texts.iter().flat_map(word).collect()].concat();
        let outputs = [one(&["out"]), strings.map(word).concat()].concat();
        let parts = [outputs, one(&[&out, "system", "sh"]), one(&["-c"]), one(&["key", "value"])];
        travels_as(14, derivation, &parts).await;
    }
    assert!(is_refused::<DerivationOutput>(["", "", &hex].map(word).concat()).await);
}

#[tokio::test]
async fn an_error_is_structured_from_1_26() {
    let old = RemoteError { exit_status: 100, ..RemoteError::new("no") };
    travels_as(25, old, &[word("no"), numbers(&[100])]).await;
    let traces = vec![TraceLine { have_position: Constant, hint: "while".into() }];
    let new = RemoteError { level: Verbosity::Warn, traces, ..RemoteError::new("no") };
    let mut parts = [
        word("Error"),
        numbers(&[1]),
        word("Error"),
        word("no"),
        numbers(&[0, 1, 0]),
        word("while"),
    ];
    travels_as(26, new, &parts).await;
    for positions in [[1, 1, 0], [0, 1, 1]] {
        parts[4] = numbers(&positions);
        assert!(is_refused::<RemoteError>(parts.concat()).await);
    }
    assert_eq!(RemoteError::new("\x1b[31;1mred\x1b[0m\nline").to_string(), "red line");
}

#[tokio::test]
async fn each_stderr_message_has_its_code() {
    use LogMessage::*;
    let fields = vec![Field::Int(7), Field::String("text".into())];
    let encoded = || [numbers(&[2, 0, 7, 1]), word("text")].concat();
    let (level, kind, text) = (Verbosity::Info, ActivityType::Build, "doing".into());
    let activity = Activity { id: 5, level, kind, text, fields: fields.clone(), parent: 4 };
    let start = [numbers(&[0x53545254, 5, 3, 105]), word("doing"), encoded(), numbers(&[4])];
    travels_as(20, StartActivity(activity), &start).await;
    let result = ActivityResult { id: 5, kind: ResultType::Progress, fields };
    travels_as(20, Result(result), &[numbers(&[0x52534c54, 5, 105]), encoded()]).await;
    travels_as(20, StopActivity(5), &[numbers(&[0x53544f50, 5])]).await;
    travels_as(10, Next("line".into()), &[numbers(&[0x6f6c6d67]), word("line")]).await;
    travels_as(10, Read(9), &[numbers(&[0x64617461, 9])]).await;
    travels_as(10, Write("data".into()), &[numbers(&[0x64617416]), word("data")]).await;
    travels_as(10, Last, &[numbers(&[0x616c7473])]).await;
    assert!(is_refused::<LogMessage>(numbers(&[1])).await);
}
