//! Standard input and pipes as files. They can be read only once, and may keep a reader waiting,
//! so they are for commands and never for the daemon.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What `-` stands for.
pub const STANDARD_INPUT: &str = "/dev/stdin";

static IS_ALLOWED: AtomicBool = AtomicBool::new(false);
static IS_INPUT_TAKEN: AtomicBool = AtomicBool::new(false);

pub fn allow() {
    IS_ALLOWED.store(true, Relaxed);
}

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-") || path == Path::new(STANDARD_INPUT)
}

pub fn is_pipe(path: &Path) -> bool {
    is_standard_input(path) || fs::metadata(path).is_ok_and(|meta| meta.file_type().is_fifo())
}

/// Gives nothing for any other file, and in a process that has not allowed pipes.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    if !IS_ALLOWED.load(Relaxed) || !is_pipe(path) {
        return Ok(None);
    }
    if !is_standard_input(path) {
        return File::open(path).map(Some);
    }
    if IS_INPUT_TAKEN.swap(true, Relaxed) {
        return Err(io::Error::other("standard input can stand for only one file"));
    }
    Ok(Some(io::stdin().as_fd().try_clone_to_owned()?.into()))
}

/// For a command that reads a pipe and any other file in the same way.
pub fn open_pipe_or_file(path: &Path) -> io::Result<File> {
    open(path)?.map_or_else(|| File::open(path), Ok)
}
