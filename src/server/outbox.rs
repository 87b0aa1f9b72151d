use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use crate::store::generation::Mapped;
use crate::transport::{Chunk, Stream};

/// A range up to this long is copied beside its framing, so that a small answer is one write.
const COPY_LEN: usize = 2048;

/// What a session has yet to send: framing, and ranges of one generation.
#[derive(Default)]
pub struct Outbox {
    parts: VecDeque<Part>,
    len: usize,
}

enum Part {
    Bytes(Vec<u8>),
    Mapped(Rc<Mapped>, Range<usize>),
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The generation that this keeps alive.
    pub fn generation(&self) -> Option<&Rc<Mapped>> {
        self.parts.iter().find_map(|part| match part {
            Part::Mapped(generation, _) => Some(generation),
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

    pub fn push_range(&mut self, generation: &Rc<Mapped>, range: Range<usize>) -> io::Result<()> {
        if range.len() > COPY_LEN {
            self.len += range.len();
            self.parts.push_back(Part::Mapped(generation.clone(), range));
        } else if range.is_empty() {
            return Ok(());
        } else {
            generation.read(|bytes| self.push(&bytes[range]))?;
        }
        check(generation)
    }

    /// Makes one write.
    pub fn send(&mut self, stream: &mut dyn Stream) -> io::Result<usize> {
        let Some(part) = self.parts.front_mut() else { return Ok(0) };
        let whole = match part {
            Part::Bytes(bytes) => bytes.len(),
            Part::Mapped(_, range) => range.len(),
        };
        let following = self.len - whole;
        let sent = match &*part {
            Part::Bytes(bytes) => stream.write(&Chunk { bytes, file: None, following })?,
            Part::Mapped(generation, range) => {
                let file = Some((&generation.file, range.start));
                generation.read(|bytes| {
                    stream.write(&Chunk { bytes: &bytes[range.clone()], file, following })
                })??
            }
        };
        self.len -= sent;
        match part {
            Part::Bytes(bytes) => drop(bytes.drain(..sent)),
            Part::Mapped(generation, _) if sent == whole => check(generation)?,
            Part::Mapped(_, range) => range.start += sent,
        }
        if sent == whole {
            self.parts.pop_front();
        }
        Ok(sent)
    }
}

/// No End of Data may follow records from a file that someone has meddled with.
fn check(generation: &Mapped) -> io::Result<()> {
    if generation.is_intact() {
        Ok(())
    } else {
        Err(io::Error::other("the generation's file was changed from outside"))
    }
}
