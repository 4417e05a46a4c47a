//! The forms of bulk data, split anywhere, cut anywhere and cancelled.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};

use fastrand::Rng;
use futures_util::FutureExt;
use narfs_protocol::streams::*;
use narfs_test_data::{data, files};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};

use crate::{STDERR_READ, noise, numbers, sample, word};

/// Input that makes its reader wait once at each of the given offsets.
struct Halting<'a> {
    bytes: &'a [u8],
    taken: usize,
    halts: Vec<usize>,
}

impl AsyncBufRead for Halting<'_> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.halts.pop_if(|halt| *halt == this.taken).is_some() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(
            &this.bytes[this.taken..this.halts.last().copied().unwrap_or(this.bytes.len())]
        ))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        self.taken += count;
    }
}

impl AsyncRead for Halting<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        unreachable!("the readers work from the buffer")
    }
}

/// The input split at each single byte, and then at all of them.
fn splits(bytes: &[u8]) -> impl Iterator<Item = Halting<'_>> {
    let halts = (0..bytes.len()).map(|at| vec![at]).chain([(0..bytes.len()).rev().collect()]);
    halts.map(|halts| Halting { bytes, taken: 0, halts })
}

/// Reads up to `len` bytes in random steps, and drops each read that has to wait.
fn read_impatiently(reader: &mut (impl AsyncRead + Unpin), len: usize, rng: &mut Rng) -> Vec<u8> {
    let mut all = Vec::new();
    while all.len() < len {
        let mut buffer = vec![0; rng.usize(1..30).min(len - all.len())];
        match reader.read(&mut buffer).now_or_never().map(Result::unwrap) {
            Some(0) => break,
            Some(count) => all.extend(&buffer[..count]),
            None => {}
        }
    }
    all
}

fn pieces(rng: &mut Rng) -> Vec<Vec<u8>> {
    (0..rng.usize(..6)).map(|_| noise(rng.u64(..), rng.usize(1..40))).collect()
}

fn framed(pieces: &[Vec<u8>]) -> Vec<u8> {
    let frames = pieces.iter().flat_map(|piece| [numbers(&[piece.len() as u64]), piece.clone()]);
    frames.chain([numbers(&[0])]).flatten().collect()
}

#[test]
fn frames_survive_any_split_and_cancelled_reads_and_end_at_the_zero_frame() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let pieces = pieces(rng);
        let frames = framed(&pieces);
        let stream = [frames.clone(), framed(&[b"next".into()])].concat();
        for input in splits(&stream) {
            let mut reader = FramedReader::new(input);
            assert_eq!(
                read_impatiently(&mut reader, usize::MAX, rng),
                pieces.concat(),
                "seed {seed}"
            );
            assert_eq!(read_impatiently(&mut reader, usize::MAX, rng), b"");
            assert_eq!(reader.into_inner().taken, frames.len(), "seed {seed}");
        }
    }
}

#[tokio::test]
async fn frames_that_are_cut_or_too_large_are_an_error() {
    let read = async |bytes: &[u8]| FramedReader::new(bytes).read_to_end(&mut Vec::new()).await;
    let frames = framed(&[noise(1, 5), noise(2, 16)]);
    for len in 0..frames.len() {
        assert_eq!(read(&frames[..len]).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
    assert_eq!(read(&numbers(&[1 << 32])).await.unwrap_err().kind(), ErrorKind::InvalidData);
}

#[tokio::test]
async fn the_frame_writer_pads_nothing_and_sends_one_zero_frame_at_the_end() {
    let mut writer = FramedWriter::new(Vec::new());
    for piece in [&b"abc"[..], b"", b"defgh"] {
        assert_eq!(writer.write(piece).await.unwrap(), piece.len());
    }
    writer.shutdown().await.unwrap();
    writer.shutdown().await.unwrap();
    assert!(writer.write(b"late").await.is_err());
    assert_eq!(writer.into_inner(), framed(&[b"abc".into(), b"defgh".into()]));
}

#[test]
fn pulled_answers_survive_any_split_and_cancelled_reads_and_leave_no_padding() {
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let pieces = pieces(rng);
        let answers: Vec<_> = pieces.iter().flat_map(word).collect();
        let (stream, data) = ([answers.clone(), word("next")].concat(), pieces.concat());
        for input in splits(&stream) {
            let mut reader = PulledReader::new(input, Vec::new());
            assert_eq!(read_impatiently(&mut reader, data.len(), rng), data, "seed {seed}");
            let (input, requests) = reader.into_inner();
            assert_eq!((input.taken, requests.len()), (answers.len(), 16 * pieces.len()));
            assert!(requests.chunks(16).all(|request| request[..8] == numbers(&[STDERR_READ])));
        }
    }
}

#[tokio::test]
async fn a_pulled_answer_that_is_too_long_empty_cut_or_badly_padded_yields_no_byte() {
    let mut request = Vec::new();
    let mut failure = async |answer: &[u8]| {
        request.clear();
        let error = PulledReader::new(answer, &mut request).read_u8().await.unwrap_err();
        (error.kind(), u64::from_le_bytes(request[8..].try_into().unwrap()))
    };
    let (kind, asked_for) = failure(&word("")).await;
    assert_eq!(kind, ErrorKind::UnexpectedEof);
    assert_eq!(failure(&word(vec![0; asked_for as usize + 1])).await.0, ErrorKind::InvalidData);
    assert_eq!(failure(&numbers(&[1, u64::MAX])).await.0, ErrorKind::InvalidData);
    for len in 0..16 {
        assert_eq!(failure(&word("abc")[..len]).await.0, ErrorKind::UnexpectedEof);
    }
}

#[tokio::test]
async fn a_client_answers_a_pull_with_no_more_than_was_asked_for() {
    let (mut data, mut sent) = (&b"hello world"[..], Vec::new());
    for most in [5, u64::MAX, 5] {
        answer_pull(most, &mut data, &mut sent).await.unwrap();
    }
    assert_eq!(sent, ["hello", " world", ""].map(word).concat());
}

async fn read_export(
    stream: &[u8],
) -> Result<Vec<(Vec<u8>, ExportTrailer)>, narfs_protocol::Error> {
    let (mut reader, mut records) = (ExportReader::new(stream), Vec::new());
    while let Some(mut nar) = reader.next_nar().await? {
        let mut bytes = Vec::new();
        nar.read_to_end(&mut bytes).await?;
        records.push((bytes, reader.trailer().await?));
    }
    Ok(records)
}

#[tokio::test]
async fn the_sample_exports_are_read_and_written_back_and_refused_when_cut() {
    for file in files(&data!("export"), "export") {
        let stream = std::fs::read(&file).unwrap();
        let records = read_export(&stream).await.unwrap();
        if let [(nar, trailer)] = &records[..] {
            assert_eq!(*nar, std::fs::read(file.with_extension("nar")).unwrap());
            assert_eq!(*trailer.path.base_name(), *file.file_stem().unwrap());
            assert!(trailer.deriver.is_some());
        } else {
            let names: Vec<_> = records.iter().map(|(_, trailer)| trailer.path.name()).collect();
            assert_eq!(names, ["leaf.txt", "top.txt", "dir"]);
            assert_eq!(records[1].1.references, [records[0].1.path.clone()].into());
        }
        let mut writer = ExportWriter::new(Vec::new());
        for (nar, trailer) in &records {
            writer.add(&nar[..], trailer).await.unwrap();
        }
        assert_eq!(writer.finish().await.unwrap(), stream);
        for len in 0..stream.len() {
            assert!(read_export(&stream[..len]).await.is_err(), "{file:?} cut at {len}");
        }
    }
    assert!(read_export(&numbers(&[2])).await.is_err());
}

#[tokio::test]
async fn many_paths_travel_in_one_run_of_frames() {
    let samples = [0, 7, 600_000].map(sample);
    let mut writer = PathsWriter::new(FramedWriter::new(Vec::new()), 3).await.unwrap();
    for (info, nar) in &samples {
        writer.add(info, &nar[..]).await.unwrap();
    }
    assert!(writer.add(&samples[0].0, &samples[0].1[..]).await.is_err());
    let mut frames = writer.finish().unwrap();
    frames.shutdown().await.unwrap();

    let stream = frames.into_inner();
    let mut reader = PathsReader::new(FramedReader::new(&stream[..])).await.unwrap();
    for sample in samples {
        let (info, mut nar) = reader.next_path().await.unwrap().unwrap();
        let mut bytes = Vec::new();
        nar.read_to_end(&mut bytes).await.unwrap();
        assert!((info, bytes) == sample);
    }
    assert!(reader.next_path().await.unwrap().is_none());
    assert!(PathsWriter::new(Vec::new(), 1).await.unwrap().finish().is_err());
}
