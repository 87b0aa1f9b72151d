//! The journal's bytes: `magic (12) | format (4)`, and then frames.
//!
//! A frame is `length of its parts (8) | that length inverted (8) | parts | XXH3-64 of the frame so
//! far (8)`, and a part is `length (8) | bytes`. Integers are big-endian. The inverted copy tells a
//! damaged length from a frame that was cut.

use std::borrow::Cow;
use std::hash::Hasher;
use std::io::{self, Read, Write};

use twox_hash::XxHash3_64;

pub const HEADER: &[u8; 16] = b"vrpd journal\0\0\0\x02";
/// It lacks the overrides, their causes and frozen copies of sources, and is otherwise the same.
pub const HEADER_1: &[u8; 16] = b"vrpd journal\0\0\0\x01";
const NUMBER_LEN: u64 = 8;

/// The parts of a frame that is to be written.
pub struct Frame<'a>(pub Vec<Cow<'a, [u8]>>);

impl Frame<'_> {
    fn parts_len(&self) -> u64 {
        self.0.iter().map(|part| NUMBER_LEN + part.len() as u64).sum()
    }

    pub fn len(&self) -> u64 {
        self.parts_len() + 3 * NUMBER_LEN
    }

    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let mut out = io::BufWriter::with_capacity(self.len().min(1 << 20) as usize, out);
        let mut hasher = XxHash3_64::new();
        let mut write = |bytes: &[u8]| {
            hasher.write(bytes);
            out.write_all(bytes)
        };
        write(&self.parts_len().to_be_bytes())?;
        write(&(!self.parts_len()).to_be_bytes())?;
        for part in &self.0 {
            write(&(part.len() as u64).to_be_bytes())?;
            write(part)?;
        }
        out.write_all(&hasher.finish().to_be_bytes())?;
        out.flush()
    }
}

/// What stands at some place in a journal.
pub enum Next {
    Frame(Vec<Vec<u8>>),
    End,
    /// The file ends inside a frame, as it does if its writer died.
    Cut,
    Damaged,
}

/// Reads the frames that follow the header.
pub struct Reader<R> {
    input: R,
    /// The bytes that follow the last whole frame.
    pub left: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R, len: u64) -> Self {
        Reader { input, left: len }
    }

    pub fn next(&mut self) -> io::Result<Next> {
        let Some(room) = self.left.checked_sub(3 * NUMBER_LEN) else {
            return Ok(if self.left == 0 { Next::End } else { Next::Cut });
        };
        let mut hasher = XxHash3_64::new();
        let len = self.number(&mut hasher)?;
        if self.number(&mut hasher)? != !len {
            return Ok(Next::Damaged);
        }
        if len > room {
            return Ok(Next::Cut);
        }
        let mut parts = Vec::new();
        let mut unread = len;
        while let Some(rest) = unread.checked_sub(NUMBER_LEN) {
            let part_len = self.number(&mut hasher)?;
            let Some(rest) = rest.checked_sub(part_len) else { return Ok(Next::Damaged) };
            let mut part = vec![0; part_len as usize];
            self.input.read_exact(&mut part)?;
            hasher.write(&part);
            parts.push(part);
            unread = rest;
        }
        if unread > 0 || hasher.finish() != self.number(&mut hasher)? {
            return Ok(Next::Damaged);
        }
        self.left = room - len;
        Ok(Next::Frame(parts))
    }

    fn number(&mut self, hasher: &mut XxHash3_64) -> io::Result<u64> {
        let mut bytes = [0; NUMBER_LEN as usize];
        self.input.read_exact(&mut bytes)?;
        hasher.write(&bytes);
        Ok(u64::from_be_bytes(bytes))
    }
}
