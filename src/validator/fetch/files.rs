//! Trees of files: a mirror, or the copy of an rsync module.

use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bytes::Bytes;
use rpki::uri;

use super::{Bounds, Contents};
use crate::confine::opener;
use crate::sys;
use crate::validator::cache::sizes_below;

/// A directory of `<host>/<path>` that takes the place of all repositories.
pub struct Mirror {
    pub root: PathBuf,
    /// Bytes in one object.
    pub most: u64,
}

impl Mirror {
    /// Whatever the URI's scheme.
    pub fn read_any(&self, uri: &str) -> Result<Bytes> {
        read(&self.root, uri.split_once("://").map_or(uri, |(_, place)| place), self.most)
    }
}

impl Contents for Mirror {
    fn read(&self, uri: &uri::Rsync) -> Result<Bytes> {
        self.read_any(uri.as_str())
    }
}

/// The copy of an rsync module.
pub struct Module {
    pub uri: String,
    pub dir: PathBuf,
    /// Bytes in one object.
    pub most: u64,
}

impl Contents for Module {
    fn read(&self, uri: &uri::Rsync) -> Result<Bytes> {
        ensure!(uri.canonical_module() == self.uri, "it is outside the module {}", self.uri);
        read(&self.dir, uri.path(), self.most)
    }
}

pub fn read(root: &Path, place: &str, most: u64) -> Result<Bytes> {
    ensure!(
        place.split('/').all(|part| !matches!(part, "" | "." | "..")),
        "its URI has an empty or dot segment"
    );
    let path = root.join(place);
    let file = match sys::open_at_once(&path) {
        // A link in a mirror may lead out of what this process may read by itself.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => opener::open(&path),
        opened => opened,
    }?;
    let metadata = file.metadata()?;
    ensure!(metadata.is_file(), "it is not a regular file");
    ensure!(metadata.len() <= most, "it is larger than {most} bytes");
    let mut bytes = vec![0; metadata.len() as usize];
    (&file).read_exact(&mut bytes)?;
    Ok(bytes.into())
}

/// Directories count as objects too.
pub fn check_size(root: &Path, bounds: &Bounds) -> Result<()> {
    let mut bytes = 0;
    for (objects, size) in (1..).zip(sizes_below(root)) {
        bytes += size;
        bounds.check_repository(objects, bytes)?;
    }
    bounds.claim(root, bytes)
}
