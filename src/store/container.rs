//! The container of the state files that are written whole:
//! `magic (12) | format (4) | body | metadata (JSON) | metadata length (8) | XXH3 of all before
//! (8)`.

use std::fs::File;
use std::io;
use std::path::Path;

use memmap2::Mmap;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use crate::sys;

pub const HEADER_LEN: usize = 16;

/// The kind of a file, and the version of its layout.
pub struct Format {
    pub magic: &'static [u8; 12],
    pub version: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("no such file")]
    Missing,
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Io(io::Error),
}

impl OpenError {
    pub(super) fn of_open(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => OpenError::Missing,
            _ => OpenError::Io(error),
        }
    }

    pub(super) fn damaged(cause: impl std::fmt::Display) -> Self {
        OpenError::Damaged(format!("{cause:#}"))
    }
}

/// A state file whose checksum holds.
pub struct Verified<M> {
    pub metadata: M,
    map: Mmap,
    body_end: usize,
}

impl<M: DeserializeOwned> Verified<M> {
    pub fn open(path: &Path, format: &Format) -> Result<Self, OpenError> {
        let file = File::open(path).map_err(OpenError::of_open)?;
        let map = sys::map(&file).map_err(OpenError::Io)?;
        let too_short = || OpenError::damaged("it is cut short");
        let (magic, rest) = map.split_first_chunk::<12>().ok_or_else(too_short)?;
        let version = u32::from_be_bytes(*rest.first_chunk().ok_or_else(too_short)?);
        if magic != format.magic {
            return Err(OpenError::damaged("it does not start as such a file does"));
        }
        if version != format.version {
            return Err(OpenError::damaged(format!(
                "its format is {version}, not {}",
                format.version
            )));
        }
        let (summed, sum) = map.split_last_chunk().ok_or_else(too_short)?;
        if XxHash3_64::oneshot(summed) != u64::from_be_bytes(*sum) {
            return Err(OpenError::damaged("its checksum is wrong"));
        }
        let (rest, len) = summed.split_last_chunk().ok_or_else(too_short)?;
        let body_end = rest.len().checked_sub(u64::from_be_bytes(*len) as usize);
        let body_end = body_end.filter(|&end| end >= HEADER_LEN).ok_or_else(too_short)?;
        let metadata = serde_json::from_slice(&rest[body_end..]).map_err(OpenError::damaged)?;
        Ok(Verified { metadata, map, body_end })
    }

    /// `read` gets the metadata and what [`Verified::bytes`] gives. Its failure means damage.
    pub fn read_body<T>(
        self,
        read: impl FnOnce(M, &[u8]) -> anyhow::Result<T>,
    ) -> Result<T, OpenError> {
        read(self.metadata, &self.map[..self.body_end]).map_err(OpenError::damaged)
    }

    /// The header and the body, so that offsets are those of the file.
    #[cfg(feature = "rpki")]
    pub fn bytes(&self) -> &[u8] {
        &self.map[..self.body_end]
    }
}
