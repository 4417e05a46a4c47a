//! Decoders that read concatenated streams as one, within a limit on their memory.

use std::io::{self, BufRead, Read};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use liblzma::stream::{Action, CONCATENATED, Status, Stream};
use lz4_flex::frame::FrameDecoder;
use zstd::zstd_safe::{self, DCtx, DParameter, InBuffer, OutBuffer};

/// `xz -9` needs 65 MiB.
const XZ_MEMORY_LIMIT: u64 = 256 << 20;
/// liblzma does not say how much it needs, so its limit is raised in steps from here.
const XZ_FIRST_LIMIT: u64 = 1 << 20;
/// 128 MiB, which `zstd --long` and `zstd --ultra -22` need.
const ZSTD_WINDOW_LOG_LIMIT: u32 = 27;

/// Is told the memory that a decoder needs in all, before the decoder fills it. May block.
pub type OnWindow<'a> = Box<dyn FnMut(u64) + 'a>;

pub struct XzStreams<'a, R> {
    input: R,
    /// `None` after the end.
    stream: Option<Stream>,
    on_window: OnWindow<'a>,
}

impl<'a, R> XzStreams<'a, R> {
    pub fn new(input: R, on_window: OnWindow<'a>) -> io::Result<Self> {
        let stream = Some(Stream::new_stream_decoder(XZ_FIRST_LIMIT, CONCATENATED)?);
        Ok(Self { input, stream, on_window })
    }
}

impl<R: BufRead> Read for XzStreams<'_, R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = self.stream.as_mut().filter(|_| !output.is_empty()) {
            let input = self.input.fill_buf()?;
            let is_at_end = input.is_empty();
            let (taken, given) = (stream.total_in(), stream.total_out());
            let action = if is_at_end { Action::Finish } else { Action::Run };
            let status = stream.process(input, output, action);
            self.input.consume((stream.total_in() - taken) as usize);
            let given = (stream.total_out() - given) as usize;
            match status {
                Ok(Status::StreamEnd) => self.stream = None,
                Ok(_) if is_at_end && given == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) => {}
                Err(liblzma::stream::Error::MemLimit) => (self.on_window)(raise_limit(stream)?),
                Err(error) => return Err(error.into()),
            }
            if given > 0 {
                return Ok(given);
            }
        }
        Ok(0)
    }
}

/// liblzma refuses a limit below what the stream needs, so the first that it takes is enough.
fn raise_limit(stream: &mut Stream) -> io::Result<u64> {
    let mut limit = stream.memlimit();
    while limit < XZ_MEMORY_LIMIT {
        limit = (limit + limit / 8).min(XZ_MEMORY_LIMIT);
        if stream.set_memlimit(limit).is_ok() {
            return Ok(limit);
        }
    }
    Err(liblzma::stream::Error::MemLimit.into())
}

pub struct ZstdFrames<'a, R> {
    input: R,
    context: DCtx<'static>,
    is_in_frame: bool,
    on_window: OnWindow<'a>,
}

impl<'a, R> ZstdFrames<'a, R> {
    pub fn new(input: R, on_window: OnWindow<'a>) -> io::Result<Self> {
        let mut context = DCtx::create();
        context
            .set_parameter(DParameter::WindowLogMax(ZSTD_WINDOW_LOG_LIMIT))
            .map_err(zstd_error)?;
        Ok(Self { input, context, is_in_frame: true, on_window })
    }
}

impl<R: BufRead> Read for ZstdFrames<'_, R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        loop {
            let mut input = InBuffer::around(self.input.fill_buf()?);
            let is_at_end = input.src.is_empty();
            if output.is_empty() || (is_at_end && !self.is_in_frame) {
                return Ok(0);
            }
            let mut output = OutBuffer::around(&mut *output);
            let hint = self.context.decompress_stream(&mut output, &mut input);
            self.is_in_frame = hint.map_err(zstd_error)? != 0;
            let taken = input.pos();
            self.input.consume(taken);
            // One call fills no more of a new window than the length of `output`.
            (self.on_window)(self.context.sizeof() as u64);
            match output.pos() {
                0 if is_at_end && self.is_in_frame => {
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "incomplete frame"));
                }
                0 => {}
                given => return Ok(given),
            }
        }
    }
}

fn zstd_error(code: zstd_safe::ErrorCode) -> io::Error {
    io::Error::other(zstd_safe::get_error_name(code))
}

/// lz4_flex takes the end of a frame for the end of the file, and cannot go on to one with other blocks.
pub struct Lz4Frames<R: BufRead>(Option<FrameDecoder<R>>);

impl<R: BufRead> Lz4Frames<R> {
    pub fn new(input: R) -> Self {
        Self(Some(FrameDecoder::new(input)))
    }
}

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
pub struct BrotliStreams<R> {
    input: R,
    /// `None` between streams.
    state: Option<Box<BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>>>,
}

impl<R> BrotliStreams<R> {
    pub fn new(input: R) -> Self {
        Self { input, state: None }
    }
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
