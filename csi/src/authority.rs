//! Removing the `:authority` from a client's requests.
//!
//! When the kubelet registers a plugin, it sends the socket's escaped path as the authority. That is
//! no host name, so the HTTP/2 server would refuse the request. Other drivers need a sidecar for this.

use std::io::{self, ErrorKind};

use loona_hpack::{Decoder, Encoder};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const PREFACE_LEN: u64 = 24;
const HEAD_LEN: usize = 9;
/// HTTP/2's defaults, which the server leaves as they are.
const MAX_FRAME_LEN: usize = 16 << 10;
const MAX_TABLE_LEN: usize = 4096;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const PRIORITY_LEN: usize = 5;

struct Frame {
    kind: u8,
    flags: u8,
    stream: [u8; 4],
    payload: Vec<u8>,
}

/// Copies what a client sends until it ends. All header blocks are encoded anew, since each may refer
/// to the ones before it.
pub async fn copy_without_authority(
    mut client: impl AsyncRead + Unpin,
    mut server: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    tokio::io::copy(&mut (&mut client).take(PREFACE_LEN), &mut server).await?;
    let (mut decoder, mut encoder) = (Decoder::new(), Encoder::new());
    decoder.set_max_allowed_table_size(MAX_TABLE_LEN);
    loop {
        let mut frame = Frame::read(&mut client).await?;
        if frame.kind == HEADERS {
            let block = frame.header_block(&mut client).await?;
            let headers = decoder.decode(&block).map_err(|_| ErrorKind::InvalidData)?;
            let kept = headers.iter().filter(|(name, _)| name != b":authority");
            frame.payload = encoder.encode(kept.map(|(name, value)| (&name[..], &value[..])));
            frame.flags = frame.flags & END_STREAM | END_HEADERS;
        }
        // The server refuses a frame that has become too long.
        let len = (frame.payload.len() as u32).to_be_bytes();
        let head = [&len[1..], &[frame.kind, frame.flags], &frame.stream].concat();
        server.write_all(&[head, frame.payload].concat()).await?;
    }
}

impl Frame {
    async fn read(input: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut head = [0; HEAD_LEN];
        input.read_exact(&mut head).await?;
        let [high, middle, low, kind, flags, stream @ ..] = head;
        let len = u32::from_be_bytes([0, high, middle, low]) as usize;
        if len > MAX_FRAME_LEN {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; len];
        input.read_exact(&mut payload).await?;
        Ok(Self { kind, flags, stream, payload })
    }

    /// The block that this HEADERS frame begins, without its padding and priority.
    async fn header_block(&self, input: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
        let has = |flag: u8| usize::from(self.flags & flag != 0);
        let padding = has(PADDED) * usize::from(self.payload.first().copied().unwrap_or(0));
        let fragment =
            has(PADDED) + has(PRIORITY) * PRIORITY_LEN..self.payload.len().saturating_sub(padding);
        let mut block = self.payload.get(fragment).ok_or(ErrorKind::InvalidData)?.to_vec();
        let mut flags = self.flags;
        while flags & END_HEADERS == 0 {
            let next = Self::read(input).await?;
            if next.kind != CONTINUATION || block.len() + next.payload.len() > MAX_FRAME_LEN {
                return Err(ErrorKind::InvalidData.into());
            }
            block.extend(next.payload);
            flags = next.flags;
        }
        Ok(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1], payload].concat()
    }

    #[tokio::test]
    async fn only_the_authority_goes_however_the_headers_are_framed() {
        let path = (&b":path"[..], &b"/a.B/C"[..]);
        let (mut encoder, headers) =
            (Encoder::new(), [(&b":authority"[..], &b"%2Fvar%2Fx.sock"[..]), path]);
        let [first, second] = [(); 2].map(|()| encoder.encode(headers));
        let padded = [&[2][..], &[0; PRIORITY_LEN], &first[..3], &[0, 0]].concat();
        let input = [
            vec![7; PREFACE_LEN as usize],
            frame(HEADERS, PADDED | PRIORITY, &padded),
            frame(CONTINUATION, END_HEADERS, &first[3..]),
            frame(0, END_STREAM, b"data"),
            frame(HEADERS, END_STREAM | END_HEADERS, &second),
        ];
        let mut output = Vec::new();
        let end = copy_without_authority(&input.concat()[..], &mut output).await;
        assert_eq!(end.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        let mut encoder = Encoder::new();
        let [first, second] = [(); 2].map(|()| encoder.encode([path]));
        let expected = [
            &input[0][..],
            &frame(HEADERS, END_HEADERS, &first),
            &input[3],
            &frame(HEADERS, END_STREAM | END_HEADERS, &second),
        ];
        assert_eq!(output, expected.concat());
    }
}
