use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Changes when a state file is written to or replaced, but not when it is renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    len: u64,
    modified: (i64, i64),
}

impl Stamp {
    pub fn of(file: &File) -> io::Result<Stamp> {
        file.metadata().map(Stamp::new)
    }

    pub fn at(path: &Path) -> Option<Stamp> {
        fs::metadata(path).ok().map(Stamp::new)
    }

    fn new(meta: Metadata) -> Stamp {
        Stamp { inode: meta.ino(), len: meta.len(), modified: (meta.mtime(), meta.mtime_nsec()) }
    }
}
