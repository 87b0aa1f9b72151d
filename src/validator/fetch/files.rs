//! Trees of files: a mirror, or the copy of an rsync module.

use std::fs;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Result, ensure};
use bytes::Bytes;

use super::Bounds;
use crate::confine::opener;
use crate::sys;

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
    let (mut dirs, mut objects, mut bytes) = (vec![root.to_owned()], 0, 0);
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            dirs.extend(metadata.is_dir().then(|| entry.path()));
            objects += 1;
            bytes += metadata.len();
            bounds.check_repository(objects, bytes)?;
        }
    }
    Ok(())
}
