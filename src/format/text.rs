//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::confine::opener;

const MAX_FILE_MIB: u64 = 64;
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Tells the encoding by the first four bytes. All our formats start with an ASCII character.
pub(super) fn encoding(head: &[u8]) -> Result<&'static Encoding> {
    Ok(match head {
        [0xff, 0xfe, 0, 0, ..]
        | [0, 0, 0xfe, 0xff, ..]
        | [1..=255, 0, 0, 0, ..]
        | [0, 0, 0, 1..=255, ..] => {
            bail!("line 1: the text is in UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => UTF_16BE,
        _ => UTF_8,
    })
}

/// The text without its byte-order mark. A code page is refused, since nothing says which one it
/// is.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let encoding = encoding(bytes)?;
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.context("too much text")?);
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    let last_line = |text: &str| text.split('\n').count();
    if let Some((before, _)) = text.split_once('\0') {
        bail!("line {}: a NUL byte, so this is not text; save it as UTF-8", last_line(before));
    }
    if result != DecoderResult::InputEmpty {
        bail!("line {}: not valid {}; save it as UTF-8", last_line(&text), encoding.name());
    }
    Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned())
}

/// Reads and decodes a small file.
pub fn read_file(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    let read = || {
        let pipe = super::pipe::open(path)?;
        let is_pipe = pipe.is_some();
        let file = pipe.map_or_else(|| opener::open(path), Ok)?;
        ensure!(is_pipe || file.metadata()?.is_file(), "not a regular file");
        let mut bytes = Vec::new();
        file.take((MAX_FILE_MIB << 20) + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_MIB << 20, "larger than {MAX_FILE_MIB} MiB");
        decode(&bytes)
    };
    read().with_context(|| path.display().to_string())
}

/// Reads either alphabet of RFC 4648, padded or not.
pub fn base64(text: &str) -> Result<Vec<u8>> {
    let alphabet = if text.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
    let config =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    GeneralPurpose::new(alphabet, config).decode(text).context("not Base64")
}
