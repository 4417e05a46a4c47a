//! What each fuzz target does with its input. Beyond not crashing, each checks a property.
//!
//! `scripts/fuzz` runs them.

mod hints;
pub mod seeds;
mod servers;

pub use hints::{bundle, devbox_json, environment, listing, package_index, program, version_index};
pub use servers::{csi_headers, server_url};

use std::sync::LazyLock;

use bytes::Bytes;
use narfs_config::{Composition, NixConf, Origin, StoreEnvironment, builtin_stores};
use narfs_nar::{Index, IndexBuilder, Item, Reader, Writer};
use narfs_protocol::operations::{self as op, Operation};
use narfs_protocol::streams::{ExportReader, FramedReader, PathsReader, PulledReader};
use narfs_protocol::wire::{self, Wire};
use narfs_protocol::{Client, Handler, ServerOptions, Version};
use narfs_store_client::{Netrc, SignedIndex};
use narfs_types::{NarInfo, text};
use tokio::io::{AsyncRead, AsyncReadExt, BufReader, sink};
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

/// A NAR that is accepted is written back byte for byte, and its index survives as a skeleton.
pub fn nar(data: &[u8]) {
    let rewrite = || {
        let (mut reader, mut writer) = (Reader::new(data), Writer::new(Vec::new())?);
        let mut open = 0;
        while let Some(entry) = reader.next_entry()? {
            let names: Vec<_> = entry.path.split(|&byte| byte == b'/').collect();
            let (depth, name) =
                (if entry.path.is_empty() { 0 } else { names.len() }, names[names.len() - 1]);
            (depth..open).try_for_each(|_| writer.close_directory())?;
            open = depth + usize::from(matches!(entry.item, Item::Directory));
            match entry.item {
                Item::Directory => writer.open_directory(name)?,
                Item::Symlink(target) => writer.symlink(name, &target)?,
                Item::File(file) => writer.file(name, file.is_executable(), file.len(), file)?,
            }
        }
        (0..open).try_for_each(|_| writer.close_directory())?;
        writer.finish()
    };
    let Ok(nar) = rewrite() else { return };
    assert!(data.starts_with(&nar));
    let index = build_index(IndexBuilder::default(), &nar, 1 + data.len() % 13);
    let skeleton = index.write_skeleton(Vec::new()).unwrap();
    assert_eq!(build_index(IndexBuilder::for_skeleton(), &skeleton, 7), index);
}

fn build_index(mut builder: IndexBuilder, input: &[u8], piece_len: usize) -> Index {
    input.chunks(piece_len).for_each(|piece| builder.push(piece).unwrap());
    builder.finish().unwrap()
}

/// Every node of an index that is accepted can be read, and writing its tree comes to an end.
pub fn local_index(data: &[u8]) {
    let Some((split, data)) = data.split_first_chunk() else { return };
    let (nodes, strings) = data.split_at(data.len().min(u16::from_le_bytes(*split).into()));
    let Some(index) =
        Index::from_parts(Bytes::copy_from_slice(nodes), Bytes::copy_from_slice(strings))
    else {
        return;
    };
    for number in 0..index.node_count() {
        let node = index.node(number).unwrap();
        index.find(node.parent, node.name);
    }
    let _ = index.write_skeleton(std::io::sink());
}

/// The frames of an index that is accepted cover the NAR. The body is also tried uncompressed.
pub fn signed_index(data: &[u8]) {
    let Some((size, body)) = data.split_first_chunk() else { return };
    let nar_size = u64::from_le_bytes(*size);
    let wrapped = [b"narfs-index-1\nkey:\n", &*zstd::bulk::compress(body, 1).unwrap()].concat();
    for file in [wrapped, body.to_vec()] {
        if let Ok((table, _)) =
            SignedIndex::parse(file.into()).and_then(|index| index.decode(nar_size))
        {
            assert_eq!(table.covering(0..u64::MAX), 0..table.count());
            assert_eq!(table.nar_range(table.count() - 1).end, nar_size);
            assert!(table.open(0, body).is_err());
        }
    }
}

struct RefusesAll;

impl Handler for RefusesAll {}

/// The server, against any bytes from a client.
pub fn wire_server(data: &[u8]) {
    let greeted = [&0x6e697863u64.to_le_bytes(), data].concat();
    let _ = RUNTIME.block_on(narfs_protocol::serve(
        &greeted[..],
        sink(),
        &RefusesAll,
        &ServerOptions::default(),
    ));
}

/// The client, against any bytes from a server. A response that is read can be written and read again.
pub fn wire_client(data: &[u8]) {
    async fn response<O: Operation<Response: PartialEq + std::fmt::Debug>>(
        mut data: &[u8],
        version: Version,
    ) {
        if let Ok(value) = wire::decode::<O::Response>(&mut data, version).await {
            round_trip(value, version).await;
        }
    }
    async fn round_trip<T: Wire + PartialEq + std::fmt::Debug>(value: T, version: Version) {
        if let Ok(bytes) = wire::encode(&value, version) {
            assert_eq!(wire::decode::<T>(&mut &bytes[..], version).await.unwrap(), value);
        }
    }
    RUNTIME.block_on(async {
        let greeted = [&0x6478696fu64.to_le_bytes(), data].concat();
        if let Ok(mut client) = Client::connect(&greeted[..], sink(), Version::NEWEST).await {
            let path = "/nix/store/00000000000000000000000000000000-x".parse().unwrap();
            let _ = client.path_info(&path).await;
            let _ = client.upload(&op::ImportPaths {}, &b"upload"[..]).await;
            let _ = client.download(&op::NarFromPath { path }, sink()).await;
        }
        let Some((Some(version), data)) =
            data.split_first().map(|(minor, rest)| (Version::new(*minor), rest))
        else {
            return;
        };
        response::<op::QueryPathInfo>(data, version).await;
        response::<op::BuildPathsWithResults>(data, version).await;
        response::<op::QueryRealisation>(data, version).await;
        response::<op::QueryMissing>(data, version).await;
        response::<op::QueryDerivationOutputMap>(data, version).await;
    });
}

async fn outcome(mut reader: impl AsyncRead + Unpin) -> (bool, Vec<u8>) {
    let mut bytes = Vec::new();
    (reader.read_to_end(&mut bytes).await.is_ok(), bytes)
}

/// Frames give the same, however the input is split.
pub fn framed(data: &[u8]) {
    let read = |capacity| {
        RUNTIME.block_on(outcome(FramedReader::new(BufReader::with_capacity(capacity, data))))
    };
    assert_eq!(read(3), read(4096));
}

/// So do the answers to STDERR_READ.
pub fn pulled(data: &[u8]) {
    let read = |capacity| {
        RUNTIME
            .block_on(outcome(PulledReader::new(BufReader::with_capacity(capacity, data), sink())))
    };
    assert_eq!(read(3), read(4096));
}

/// Each NAR that the export stream, or that of AddMultipleToStore, hands out whole is one.
pub fn export(data: &[u8]) {
    let check = |(is_whole, nar): (bool, Vec<u8>)| {
        is_whole.then(|| build_index(IndexBuilder::default(), &nar, 4096)).is_some()
    };
    RUNTIME.block_on(async {
        let mut records = ExportReader::new(data);
        while let Ok(Some(nar)) = records.next_nar().await
            && check(outcome(nar).await)
            && records.trailer().await.is_ok()
        {}
        let Ok(mut paths) = PathsReader::new(data).await else { return };
        while let Ok(Some((_, nar))) = paths.next_path().await
            && check(outcome(nar).await)
        {}
    });
}

/// Writing a narinfo and reading it again changes nothing that is signed.
pub fn narinfo(data: &[u8]) {
    if let Ok(narinfo) = String::from_utf8_lossy(data).parse::<NarInfo>() {
        narinfo.info.plausible_ca();
        let again: NarInfo = narinfo.to_string().parse().unwrap();
        assert_eq!(
            (again.info.fingerprint(), again.info.ca),
            (narinfo.info.fingerprint(), narinfo.info.ca)
        );
    }
}

/// A profile lists each path once.
pub fn profile(data: &[u8]) {
    if let Ok(profile) = text::decode(data).and_then(|text| text.parse::<narfs_cache::Profile>()) {
        assert_eq!(
            profile.paths().collect::<std::collections::HashSet<_>>().len(),
            profile.paths().count()
        );
    }
}

/// No text takes a setting away that narfs relies on.
pub fn nix_conf(data: &[u8]) {
    // Includes would read this machine's files.
    let Some(text) = text::decode(data).ok().filter(|text| !text.contains("include")) else {
        return;
    };
    let mut conf = NixConf::default();
    let _ = conf.apply(&text, &Origin::Default);
    assert!(conf.get("substituters").is_some() && conf.get("require-sigs").is_some());
}

/// An entry in front wins, whatever follows it.
pub fn netrc(data: &[u8]) {
    let Ok(text) = text::decode(data) else { return };
    if let Ok(netrc) =
        format!("machine host login me password secret machine other {text}").parse::<Netrc>()
    {
        assert_eq!(netrc.credentials("host"), Some(("me", "secret")));
    }
}

/// Building a store contacts nobody, and neither its name nor an error depends on the password.
pub fn store_url(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let (registry, names, environment) =
        (builtin_stores(), Composition::default(), StoreEnvironment::default());
    let shown = |url: &str| match registry.builder(&names, &environment).resolve(url) {
        Ok(store) => store.sources()[0].name().to_owned(),
        Err(error) => error.to_string(),
    };
    shown(text);
    // A search for one password would fail once the fuzzer spells it as a host.
    assert_eq!(shown(&format!("https://me:one@{text}")), shown(&format!("https://me:two@{text}")));
}

#[cfg(test)]
mod mutations;
