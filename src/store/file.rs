//! The container of every state file:
//! `magic (12) | format (4) | body | metadata (JSON) | metadata length (8) | XXH3 of all before
//! (8)`.

use std::fs::{self, File};
use std::hash::Hasher;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use super::Stamp;
use super::dir::create_dir;
use crate::sys;

pub const HEADER_LEN: usize = 16;
/// Small enough to be hashed and copied while still in the processor's cache.
const BUFFER_LEN: usize = 256 << 10;
const WRITEBACK_LEN: usize = 4 << 20;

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
    pub(super) fn damaged(cause: impl ToString) -> Self {
        OpenError::Damaged(cause.to_string())
    }
}

/// A state file whose checksum holds.
pub struct Verified<M> {
    pub metadata: M,
    pub stamp: Stamp,
    map: Mmap,
    body_end: usize,
}

impl<M: DeserializeOwned> Verified<M> {
    pub fn open(path: &Path, format: &Format) -> Result<Self, OpenError> {
        let file = File::open(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => OpenError::Missing,
            _ => OpenError::Io(error),
        })?;
        let stamp = Stamp::of(&file).map_err(OpenError::Io)?;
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
        Ok(Verified { metadata, stamp, map, body_end })
    }

    /// The header and the body, so that offsets are those of the file.
    pub fn bytes(&self) -> &[u8] {
        &self.map[..self.body_end]
    }
}

/// Writes a state file beside its place, and moves it there once it is durable.
pub struct Writer {
    draft: Draft,
    hasher: XxHash3_64,
    buffer: Vec<u8>,
    written: usize,
    handed_to_disk: usize,
}

impl Writer {
    pub fn create(path: &Path, format: &Format) -> io::Result<Self> {
        let mut buffer = Vec::with_capacity(2 * BUFFER_LEN);
        buffer.extend(format.magic);
        buffer.extend(format.version.to_be_bytes());
        Ok(Writer {
            draft: Draft::create(path, 0o640)?,
            hasher: XxHash3_64::new(),
            buffer,
            written: 0,
            handed_to_disk: 0,
        })
    }

    pub fn offset(&self) -> usize {
        self.written + self.buffer.len()
    }

    #[inline]
    pub fn append(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        encode(&mut self.buffer);
        // Aligned writes get large folios in the page cache, which sendfile passes on more cheaply.
        let aligned = self.buffer.len() / BUFFER_LEN * BUFFER_LEN;
        if aligned > 0 { self.flush(aligned) } else { Ok(()) }
    }

    fn flush(&mut self, len: usize) -> io::Result<()> {
        self.hasher.write(&self.buffer[..len]);
        self.draft.file.write_all(&self.buffer[..len])?;
        self.written += len;
        if self.written - self.handed_to_disk >= WRITEBACK_LEN {
            sys::start_writeback(
                &self.draft.file,
                std::mem::replace(&mut self.handed_to_disk, self.written),
            );
        }
        self.buffer.drain(..len);
        Ok(())
    }

    pub fn commit(self, metadata: &impl Serialize) -> io::Result<Stamp> {
        self.finish(metadata)?.commit()
    }

    /// For a file that may be lost or torn in a crash.
    #[cfg(feature = "rpki")]
    pub fn commit_lazily(self, metadata: &impl Serialize) -> io::Result<()> {
        let draft = self.finish(metadata)?;
        fs::rename(&draft.path, &draft.target)
    }

    fn finish(mut self, metadata: &impl Serialize) -> io::Result<Draft> {
        let metadata = serde_json::to_vec(metadata)?;
        self.buffer.extend(&metadata);
        self.buffer.extend((metadata.len() as u64).to_be_bytes());
        self.flush(self.buffer.len())?;
        self.draft.file.write_all(&self.hasher.finish().to_be_bytes())?;
        Ok(self.draft)
    }
}

struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    fn create(target: &Path, mode: u32) -> io::Result<Self> {
        let path = with_suffix(target, ".new");
        let open = || File::options().write(true).create_new(true).mode(mode).open(&path);
        let file = match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create_dir(parent(target)).and_then(|()| open())
            }
            // A new inode, in case a dying worker still has the old draft open.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                fs::remove_file(&path).and_then(|()| open())
            }
            opened => opened,
        }?;
        Ok(Draft { file, path, target: target.to_owned() })
    }

    fn commit(self) -> io::Result<Stamp> {
        self.file.sync_all()?;
        let stamp = Stamp::of(&self.file)?;
        fs::rename(&self.path, &self.target)?;
        sync_entry(&self.target).map(|()| stamp)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Makes the name of a file durable.
pub fn sync_entry(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

/// Replaces a small file, durably and in one step.
pub fn replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let mut draft = Draft::create(path, mode)?;
    draft.file.write_all(contents)?;
    draft.commit().map(drop)
}

/// Moves a damaged file out of the way, over any that was set aside before.
pub fn set_aside(path: &Path, cause: &str) {
    let aside = with_suffix(path, ".damaged");
    match fs::rename(path, &aside) {
        Ok(()) => {
            log::error!("{} is damaged ({cause}); set aside as {}", path.display(), aside.display())
        }
        Err(error) => {
            log::error!("{} is damaged ({cause}) and cannot be set aside: {error}", path.display())
        }
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
