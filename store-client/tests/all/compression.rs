//! Every compression, read whole, concatenated and cut short.

use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use narfs_store_client::{Compression, StoreError, Writer};
use narfs_types::{NarHash, PathInfo};

use crate::{folder, path, random_text, read_nar};

const COMPRESSED: [Compression; 6] = [
    Compression::Xz,
    Compression::Zstd,
    Compression::Bzip2,
    Compression::Brotli,
    Compression::Gzip,
    Compression::Lz4,
];

fn content(len: usize) -> Vec<u8> {
    random_text(&mut fastrand::Rng::with_seed(1), len)
}

fn info_of(content: &[u8]) -> PathInfo {
    PathInfo::new(path(1), NarHash::of(content), content.len() as u64)
}

/// A brotli stream of uncompressed meta-blocks (RFC 7932), since narfs has no brotli encoder.
fn brotli(content: &[u8]) -> Vec<u8> {
    let mut stream = Vec::new();
    for block in content.chunks(1 << 16) {
        let header = (block.len() as u32 - 1) << 3 | 1 << 19;
        // The stream starts with one zero bit, which selects a window of 64 KiB.
        let header = header << u32::from(stream.is_empty());
        stream.extend(&header.to_le_bytes()[..3]);
        stream.extend(block);
    }
    // These bits are the last meta-block, which is empty.
    stream.push(0b11);
    stream
}

async fn compress(compression: Compression, content: &[u8]) -> Vec<u8> {
    if compression == Compression::Brotli {
        return brotli(content);
    }
    let (dir, info) = (tempfile::tempdir().unwrap(), info_of(content));
    let cache = folder(dir.path()).with_compression(compression, Some(1));
    cache.add(&info, Arc::new(Bytes::copy_from_slice(content))).await.unwrap();
    let narinfo = cache.narinfo(info.path.hash()).await.unwrap().unwrap();
    assert_eq!(narinfo.compression, compression.name());
    std::fs::read(dir.path().join(narinfo.url)).unwrap()
}

/// Reads `file` from a cache whose narinfo announces `expected`.
async fn decompress(
    compression: Compression,
    file: &[u8],
    expected: &[u8],
) -> Result<Vec<u8>, StoreError> {
    let (dir, info) = (tempfile::tempdir().unwrap(), info_of(expected));
    let cache = folder(dir.path());
    let mut staged = cache.stage_nar().unwrap();
    staged.write_all(file).unwrap();
    cache.put_narinfo(&cache.put_nar(&info, staged, compression).await.unwrap()).await.unwrap();
    read_nar(&cache, &info).await
}

#[tokio::test]
async fn each_compression_is_read_back() {
    let content = content(600_000);
    for compression in COMPRESSED.into_iter().chain([Compression::None]) {
        let file = compress(compression, &content).await;
        assert_eq!(file == content, compression == Compression::None);
        let read = decompress(compression, &file, &content).await.unwrap();
        assert!(read == content, "{compression:?}");
    }
}

#[tokio::test]
async fn concatenated_streams_are_read_as_one() {
    let content = content(200_000);
    for compression in COMPRESSED {
        let mut file = Vec::new();
        for part in [&content[..1], &content[1..150_000], &content[150_000..]] {
            file.extend(compress(compression, part).await);
        }
        let read = decompress(compression, &file, &content).await.unwrap();
        assert!(read == content, "{compression:?}");
    }
}

#[tokio::test]
async fn a_file_that_is_cut_short_fails_and_names_its_compression() {
    let content = content(50_000);
    for compression in COMPRESSED {
        let file = compress(compression, &content).await;
        let read = decompress(compression, &file[..file.len() / 2], &content).await;
        let error = read.map(|bytes| bytes.len()).expect_err(compression.name()).to_string();
        assert!(error.contains(&format!("cannot decompress {}", compression.name())), "{error}");
    }
}

#[tokio::test]
async fn decompression_stops_one_byte_past_the_announced_size() {
    let content = content(50_000);
    for compression in COMPRESSED {
        let file = compress(compression, &content).await;
        let read = decompress(compression, &file, &content[..100]).await.unwrap();
        assert_eq!(read, content[..101], "{compression:?}");
    }
}

#[test]
fn an_unknown_compression_is_refused_with_the_known_ones() {
    let error = "lzip".parse::<Compression>().unwrap_err().to_string();
    assert!(COMPRESSED.iter().all(|known| error.contains(known.name())), "{error}");
}
