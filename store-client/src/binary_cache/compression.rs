use std::io::{self, BufRead, Read, Write};
use std::str::FromStr;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};

use lz4_flex::frame::FrameDecoder;

use crate::StoreError;

/// `xz -9` needs 65 MiB.
const XZ_MEMORY_LIMIT: u64 = 256 << 20;
/// 128 MiB, which `zstd --long` and `zstd --ultra -22` need.
const ZSTD_WINDOW_LOG_LIMIT: u32 = 27;

/// How a NAR's file is compressed. Concatenated streams are read as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are the formats")]
pub enum Compression {
    None,
    Xz,
    Zstd,
    Bzip2,
    Brotli,
    Gzip,
    Lz4,
}

impl FromStr for Compression {
    type Err = StoreError;

    fn from_str(name: &str) -> Result<Self, StoreError> {
        let all =
            [Self::None, Self::Xz, Self::Zstd, Self::Bzip2, Self::Brotli, Self::Gzip, Self::Lz4];
        all.into_iter().find(|compression| compression.name() == name).ok_or_else(|| {
            let known = all.map(Self::name).join(", ");
            StoreError::permanent(format_args!(
                "the compression {name:?} is not supported; narfs reads {known}"
            ))
        })
    }
}

impl Compression {
    /// Its name in a narinfo.
    pub fn name(self) -> &'static str {
        self.name_and_extension().0
    }

    /// Whether narfs can write it too.
    pub fn is_writable(self) -> bool {
        self != Self::Brotli
    }

    pub(crate) fn name_and_extension(self) -> (&'static str, &'static str) {
        match self {
            Self::None => ("none", ""),
            Self::Xz => ("xz", ".xz"),
            Self::Zstd => ("zstd", ".zst"),
            Self::Bzip2 => ("bzip2", ".bz2"),
            Self::Brotli => ("br", ".br"),
            Self::Gzip => ("gzip", ".gz"),
            Self::Lz4 => ("lz4", ".lz4"),
        }
    }

    /// What a `Content-Encoding` header lists, in the order in which to undo it.
    pub(crate) fn of_content_encoding(header: &str) -> Result<Vec<Self>, StoreError> {
        let names =
            header.rsplit(',').map(|name| name.trim().trim_start_matches("x-").to_lowercase());
        // Some S3 servers keep the transfer's own encoding as if it were the object's.
        let names = names.filter(|name| !matches!(name.as_str(), "" | "identity" | "aws-chunked"));
        match names.map(|name| name.parse()).collect::<Result<Vec<_>, _>>()? {
            layers if layers.len() <= 2 => Ok(layers),
            _ => Err(StoreError::permanent("the answer has more than two content encodings")),
        }
    }

    pub(crate) fn decoder<'a>(
        self,
        input: Box<dyn BufRead + 'a>,
    ) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::None => Box::new(input),
            Self::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(
                    XZ_MEMORY_LIMIT,
                    liblzma::stream::CONCATENATED,
                )?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG_LIMIT)?;
                Box::new(decoder)
            }
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
            Self::Brotli => Box::new(BrotliStreams { input, state: None }),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Lz4 => Box::new(Lz4Frames(Some(FrameDecoder::new(input)))),
        })
    }

    /// Compresses what `write` writes.
    pub(crate) fn encode(
        self,
        level: Option<i32>,
        output: &mut dyn Write,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let up_to_9 =
            |default: i32| level.filter(|level| *level > 0).unwrap_or(default).min(9) as u32;
        macro_rules! through {
            ($encoder:expr) => {{
                let mut encoder = $encoder;
                write(&mut encoder)?;
                encoder.finish()?;
                Ok(())
            }};
        }
        match self {
            Self::None => write(output),
            Self::Xz => through!(liblzma::write::XzEncoder::new(output, up_to_9(6))),
            Self::Zstd => {
                through!(zstd::Encoder::new(output, level.filter(|level| *level > 0).unwrap_or(0))?)
            }
            Self::Bzip2 => {
                through!(bzip2::write::BzEncoder::new(output, bzip2::Compression::new(up_to_9(9))))
            }
            Self::Gzip => through!(flate2::write::GzEncoder::new(
                output,
                flate2::Compression::new(up_to_9(6))
            )),
            Self::Lz4 => through!(lz4_flex::frame::FrameEncoder::new(output)),
            Self::Brotli => Err(io::Error::other("narfs reads br, but cannot write it")),
        }
    }
}

/// lz4_flex takes the end of a frame for the end of the file, and cannot go on to one with other blocks.
struct Lz4Frames<R: BufRead>(Option<FrameDecoder<R>>);

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = &mut self.0 {
            let len = frame.read(output)?;
            if len > 0 || output.is_empty() {
                return Ok(len);
            }
            let has_more = !frame.get_mut().fill_buf()?.is_empty();
            self.0 = self
                .0
                .take()
                .filter(|_| has_more)
                .map(|frame| FrameDecoder::new(frame.into_inner()));
        }
        Ok(0)
    }
}

/// The crate's own reader stops after one stream, and allows windows of a gigabyte.
struct BrotliStreams<R> {
    input: R,
    /// `None` between streams.
    state: Option<Box<BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>>>,
}

impl<R: BufRead> Read for BrotliStreams<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        loop {
            let input = self.input.fill_buf()?;
            let is_at_end = input.is_empty();
            if output.is_empty() || (is_at_end && self.state.is_none()) {
                return Ok(0);
            }
            let fresh = StandardAlloc::default;
            let state = self.state.get_or_insert_with(|| {
                Box::new(BrotliState::new_strict(fresh(), fresh(), fresh()))
            });
            let (mut taken, mut given) = (0, 0);
            let (mut input_len, mut output_len) = (input.len(), output.len());
            let result = BrotliDecompressStream(
                &mut input_len,
                &mut taken,
                input,
                &mut output_len,
                &mut given,
                output,
                &mut 0,
                state,
            );
            self.input.consume(taken);
            match result {
                BrotliResult::ResultSuccess => self.state = None,
                BrotliResult::ResultFailure => return Err(io::Error::other("invalid brotli data")),
                _ if is_at_end && given == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                _ => {}
            }
            if given > 0 {
                return Ok(given);
            }
        }
    }
}
