//! What a session has yet to send.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::blob::Blob;
use crate::transport::{Chunk, Stream};

/// A range up to this long is copied beside its framing, so that a small answer is one write.
const COPY_LEN: usize = 2048;

/// Framing, and ranges of one blob.
#[derive(Default)]
pub struct Outbox {
    parts: VecDeque<Part>,
    len: usize,
}

enum Part {
    Bytes(Vec<u8>),
    Mapped(Rc<Blob>, Range<usize>),
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The blob that this keeps alive.
    pub fn blob(&self) -> Option<&Blob> {
        self.parts.iter().find_map(|part| match part {
            Part::Mapped(blob, _) => Some(&**blob),
            Part::Bytes(_) => None,
        })
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.len += bytes.len();
        match self.parts.back_mut() {
            Some(Part::Bytes(last)) => last.extend(bytes),
            _ => self.parts.push_back(Part::Bytes(bytes.to_vec())),
        }
    }

    pub fn push_range(&mut self, blob: &Rc<Blob>, range: Range<usize>) {
        if range.len() > COPY_LEN {
            self.len += range.len();
            self.parts.push_back(Part::Mapped(blob.clone(), range));
        } else if !range.is_empty() {
            self.push(&blob.bytes()[range]);
        }
    }

    /// Makes one write.
    pub fn send(&mut self, stream: &mut dyn Stream) -> io::Result<usize> {
        let Some(part) = self.parts.front_mut() else { return Ok(0) };
        let (bytes, file) = match &*part {
            Part::Bytes(bytes) => (&bytes[..], None),
            Part::Mapped(blob, range) => {
                (&blob.bytes()[range.clone()], blob.file().map(|file| (file, range.start)))
            }
        };
        let whole = bytes.len();
        let sent = stream.write(&Chunk { bytes, file, following: self.len - whole })?;
        self.len -= sent;
        match part {
            _ if sent == whole => drop(self.parts.pop_front()),
            Part::Bytes(bytes) => drop(bytes.drain(..sent)),
            Part::Mapped(_, range) => range.start += sent,
        }
        Ok(sent)
    }
}
