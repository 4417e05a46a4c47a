use std::io::{self, BufRead, Read, Write};
use std::str::FromStr;

use super::decoders::{BrotliStreams, Lz4Frames, OnWindow, XzStreams, ZstdFrames};
use crate::StoreError;

/// bzip2, brotli and lz4 need at most this much memory, whatever they decode.
const SMALL_WINDOW: u64 = 16 << 20;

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
        let is_plain = |name: &str| matches!(name, "" | "none" | "identity" | "aws-chunked");
        let names = names.filter(|name| !is_plain(name));
        match names.map(|name| name.parse()).collect::<Result<Vec<_>, _>>()? {
            layers if layers.len() <= 2 => Ok(layers),
            _ => Err(StoreError::permanent("the answer has more than two content encodings")),
        }
    }

    /// A reader of what `input` holds. `on_window` is told how much memory the decoder needs.
    pub(crate) fn decoder<'a>(
        self,
        input: Box<dyn BufRead + 'a>,
        mut on_window: OnWindow<'a>,
    ) -> io::Result<Box<dyn Read + 'a>> {
        if matches!(self, Self::Bzip2 | Self::Brotli | Self::Lz4) {
            on_window(SMALL_WINDOW);
        }
        Ok(match self {
            Self::None => Box::new(input),
            Self::Xz => Box::new(XzStreams::new(input, on_window)?),
            Self::Zstd => Box::new(ZstdFrames::new(input, on_window)?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
            Self::Brotli => Box::new(BrotliStreams::new(input)),
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Lz4 => Box::new(Lz4Frames::new(input)),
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
