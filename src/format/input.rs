//! A bounded window on the input, unpacked and in UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};
use bzip2::read::MultiBzDecoder;
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::StreamingDecoder;

use super::text;

const WINDOW: usize = 256 << 10;
/// The longest entry or line.
const MAX_PIECE_MIB: usize = 4;
/// The input may take this much, and so much more for each entry. What exceeds that is padding.
const FREE_BYTES: u64 = 32 << 20;
const BYTES_PER_ENTRY: u64 = 4 << 10;
/// A web server may pack a packed file again.
const MAX_LAYERS: usize = 2;

type Reader<'a> = Box<dyn Read + 'a>;

pub struct Input<'a> {
    reader: Reader<'a>,
    window: Vec<u8>,
    at: usize,
    total: u64,
    max_bytes: u64,
    entries: u64,
    lines_before_window: usize,
}

pub struct Line<'a> {
    pub bytes: &'a [u8],
    pub is_ended: bool,
}

impl<'a> Input<'a> {
    pub fn open(reader: impl Read + 'a, max_bytes: u64) -> Result<Self> {
        let (reader, window) =
            (decode_text(decompress(Box::new(reader))?)?, Vec::with_capacity(WINDOW));
        Ok(Input { reader, window, at: 0, total: 0, max_bytes, entries: 0, lines_before_window: 0 })
    }

    /// All of the input, for a format that is not text. Only `peek` may have been called.
    pub fn into_reader(self) -> impl Read + 'a {
        Cursor::new(self.window).chain(self.reader)
    }

    pub fn rest(&self) -> &[u8] {
        &self.window[self.at..]
    }

    pub fn take(&mut self, len: usize) -> &[u8] {
        self.at += len;
        &self.window[self.at - len..self.at]
    }

    pub fn count_entry(&mut self) {
        self.entries += 1;
    }

    pub fn line_number(&self) -> usize {
        self.lines_before_window + memchr::memchr_iter(b'\n', &self.window[..self.at]).count() + 1
    }

    /// Lengthens `rest`, unless the input has ended.
    pub fn more(&mut self) -> Result<bool> {
        self.lines_before_window = self.line_number() - 1;
        self.window.drain(..std::mem::take(&mut self.at));
        ensure!(
            self.window.len() < MAX_PIECE_MIB << 20,
            "an entry or line is longer than {MAX_PIECE_MIB} MiB"
        );
        let added = (&mut self.reader)
            .take(WINDOW as u64)
            .read_to_end(&mut self.window)
            .map_err(explain)?;
        self.total += added as u64;
        ensure!(
            self.total <= self.max_bytes,
            "more than {} bytes; see [limits] input-size",
            self.max_bytes
        );
        ensure!(
            self.total <= FREE_BYTES + self.entries * BYTES_PER_ENTRY,
            "{} MiB hold only {} entries; the rest is padding",
            self.total >> 20,
            self.entries
        );
        Ok(added > 0)
    }

    /// Passes over white space and shows the byte after it.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            self.at = self.window.len() - self.rest().trim_ascii_start().len();
            if let Some(&byte) = self.rest().first() {
                return Ok(Some(byte));
            }
            if !self.more()? {
                return Ok(None);
            }
        }
    }

    /// Gives each line, ended by LF, CRLF or CR, and its number to `visit`, which says if it was an
    /// entry.
    pub fn each_line(&mut self, mut visit: impl FnMut(Line, usize) -> Result<bool>) -> Result<()> {
        // A tab that `peek` passed over may have ended an empty first cell.
        self.at =
            self.window[..self.at].iter().rposition(|&byte| byte != b'\t').map_or(0, |at| at + 1);
        for number in self.line_number().. {
            let place = || format!("line {number}");
            let Some(line) = self.next_line().with_context(place)? else { break };
            if visit(line, number).with_context(place)? {
                self.count_entry();
            }
        }
        Ok(())
    }

    fn next_line(&mut self) -> Result<Option<Line<'_>>> {
        let find_end = |rest: &[u8]| memchr::memchr3(b'\n', b'\r', 0, rest);
        let mut end = find_end(self.rest());
        // The byte after the end is needed to tell CR from CRLF.
        while end.is_none_or(|end| end + 1 == self.rest().len()) && self.more()? {
            end = find_end(self.rest());
        }
        let len = end.unwrap_or(self.rest().len());
        let ending = match self.rest()[len..] {
            [] if len == 0 => return Ok(None),
            [] => 0,
            [0, ..] => bail!("a NUL byte, so this is not text"),
            [b'\r', b'\n', ..] => 2,
            _ => 1,
        };
        Ok(Some(Line { bytes: &self.take(len + ending)[..len], is_ended: ending > 0 }))
    }
}

/// The first bytes, and a reader that still starts with them.
fn peek(mut reader: Reader) -> Result<(Vec<u8>, Reader)> {
    let mut head = Vec::new();
    (&mut reader).take(4).read_to_end(&mut head).map_err(explain)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(reader))))
}

/// Undoes gzip, bzip2, xz and zstd, which it tells by their first bytes.
pub fn decompress(mut reader: Reader) -> Result<Reader> {
    for _ in 0..=MAX_LAYERS {
        let (head, whole) = peek(reader)?;
        reader = match head[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole)),
            [b'B', b'Z', b'h', b'1'..=b'9'] => Box::new(MultiBzDecoder::new(whole)),
            [0xfd, b'7', b'z', b'X'] => Box::new(XzReader::new(BufReader::new(whole), true)),
            [0x28, 0xb5, 0x2f, 0xfd] => Box::new(Zstd::new(BufReader::new(whole))?),
            [b'P', b'K', 3, 4] => {
                bail!("it is packed with zip, as spreadsheets are; give the file itself")
            }
            _ => return Ok(whole),
        };
    }
    bail!("it is packed many times over")
}

/// Reads every frame and checks each one's sum, where the decoder reads one and checks none.
struct Zstd<R: BufRead>(Option<StreamingDecoder<R, ruzstd::decoding::FrameDecoder>>);

impl<R: BufRead> Zstd<R> {
    fn new(mut input: R) -> io::Result<Self> {
        let has_frame = !input.fill_buf()?.is_empty();
        has_frame
            .then(|| StreamingDecoder::new(input))
            .transpose()
            .map(Zstd)
            .map_err(io::Error::other)
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = self.0.as_mut().filter(|_| !buffer.is_empty()) {
            if let len @ 1.. = frame.read(buffer)? {
                return Ok(len);
            }
            let Some((input, frame)) = self.0.take().map(StreamingDecoder::into_parts) else {
                break;
            };
            if frame
                .get_checksum_from_data()
                .is_some_and(|sum| Some(sum) != frame.get_calculated_checksum())
            {
                return Err(io::Error::other("its zstd checksum is wrong"));
            }
            *self = Zstd::new(input)?;
        }
        Ok(0)
    }
}

fn decode_text(reader: Reader) -> Result<Reader> {
    let (head, mut whole) = peek(reader)?;
    let encoding = text::encoding(&head)?;
    if encoding != UTF_8 {
        let mut decoder = DecodeReaderBytesBuilder::new();
        return Ok(Box::new(decoder.encoding(Some(encoding)).strip_bom(true).build(whole)));
    }
    if head.starts_with("\u{feff}".as_bytes()) {
        whole.read_exact(&mut [0; 3])?;
    }
    Ok(whole)
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => anyhow::Error::new(error).context("the input is cut"),
        _ => error.into(),
    }
}
