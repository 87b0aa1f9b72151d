//! Writing a file in the [`super::container`] format.

use std::hash::Hasher;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use twox_hash::XxHash3_64;

use super::container::Format;
use super::draft::Draft;

/// Small enough to be hashed and copied while still in the processor's cache.
const BUFFER_LEN: usize = 256 << 10;

/// Writes a state file beside its place, and then moves it there.
pub struct Writer {
    draft: Draft,
    hasher: XxHash3_64,
    buffer: Vec<u8>,
}

impl Writer {
    pub fn create(path: &Path, format: &Format) -> io::Result<Self> {
        let buffer = [&format.magic[..], &format.version.to_be_bytes()].concat();
        Ok(Writer { draft: Draft::create(path, 0o640)?, hasher: XxHash3_64::new(), buffer })
    }

    pub fn append(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        encode(&mut self.buffer);
        if self.buffer.len() >= BUFFER_LEN { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.hasher.write(&self.buffer);
        self.draft.file.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    pub fn commit(self, metadata: &impl Serialize) -> io::Result<()> {
        self.finish(metadata)?.commit()
    }

    /// For a file that may be lost or torn in a crash. Gives its length.
    pub fn commit_lazily(self, metadata: &impl Serialize) -> io::Result<u64> {
        let draft = self.finish(metadata)?;
        let len = draft.file.metadata()?.len();
        draft.commit_lazily().map(|()| len)
    }

    fn finish(mut self, metadata: &impl Serialize) -> io::Result<Draft> {
        let metadata = serde_json::to_vec(metadata)?;
        self.buffer.extend(&metadata);
        self.buffer.extend((metadata.len() as u64).to_be_bytes());
        self.flush()?;
        self.draft.file.write_all(&self.hasher.finish().to_be_bytes())?;
        Ok(self.draft)
    }
}
