//! Telling that a file has changed, and that its writer is done.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// All that the kernel queues by default. A busy neighbour in the directory must not keep us
/// reading for ever.
const MAX_EVENTS: usize = 16_384;
const CHANGES: WatchFlags = WatchFlags::MODIFY
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::MOVED_TO)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::EXCL_UNLINK);

/// Differs whenever a file may have other contents, also behind a swapped symlink.
pub fn revision(meta: &Metadata) -> String {
    let (modified, changed) =
        ((meta.mtime(), meta.mtime_nsec()), (meta.ctime(), meta.ctime_nsec()));
    format!("{} {} {modified:?} {changed:?}", meta.ino(), meta.len())
}

/// What the last writer of a file was seen to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Unknown,
    Writing,
    MovedIntoPlace,
}

/// Follows the writes to one path through inotify, where the system and the file system have it.
pub struct WriterWatch {
    path: PathBuf,
    target: Option<(PathBuf, OwnedFd)>,
    writer: Writer,
    /// How often the file is open. Setting its time looks like a write, but needs no opening.
    opens: usize,
    /// Its length when the watch began, until a writer is seen to finish. One that had opened it
    /// earlier shows by a change of this.
    first_len: Option<u64>,
}

impl WriterWatch {
    pub fn new(path: &Path) -> Self {
        let path = path.to_owned();
        WriterWatch { path, target: None, writer: Writer::Unknown, opens: 0, first_len: None }
    }

    /// Becomes readable when something happens in the file's directory.
    pub fn events(&self) -> Option<BorrowedFd<'_>> {
        self.target.as_ref().map(|(_, inotify)| inotify.as_fd())
    }

    pub fn writer(&mut self) -> Writer {
        let target = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        if self.target.as_ref().is_none_or(|(watched, _)| *watched != target) {
            self.writer = Writer::Unknown;
            self.opens = 0;
            self.first_len = len(&target);
            self.target = watch_parent(&target).map(|inotify| (target, inotify));
        }
        let Some((target, inotify)) = &self.target else { return Writer::Unknown };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let (mut events, mut is_lost) = (inotify::Reader::new(inotify, &mut buffer), false);
        for _ in 0..MAX_EVENTS {
            let Ok(event) = events.next() else { break };
            is_lost |= event
                .events()
                .intersects(ReadFlags::IGNORED | ReadFlags::QUEUE_OVERFLOW | ReadFlags::MOVE_SELF);
            if event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()))
                == target.file_name()
            {
                match event.events() {
                    ReadFlags::OPEN => self.opens += 1,
                    ReadFlags::CLOSE_NOWRITE => self.opens = self.opens.saturating_sub(1),
                    ReadFlags::MODIFY => {
                        let has_grown = self.first_len.is_some() && self.first_len != len(target);
                        let is_written = self.opens > 0 || has_grown;
                        self.writer = if is_written { Writer::Writing } else { self.writer };
                    }
                    kind => {
                        let is_moved = kind == ReadFlags::MOVED_TO;
                        self.writer =
                            if is_moved { Writer::MovedIntoPlace } else { Writer::Unknown };
                        self.opens = 0;
                        self.first_len = None;
                    }
                }
            }
        }
        if is_lost {
            self.target = None;
            self.writer = Writer::Unknown;
        }
        self.writer
    }
}

fn watch_parent(path: &Path) -> Option<OwnedFd> {
    let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok()?;
    let events = CHANGES | WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE;
    inotify::add_watch(&inotify, path.parent()?, events).ok()?;
    Some(inotify)
}

fn len(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|meta| meta.len())
}

/// Tells that something has happened to some files or directories, where inotify can.
pub struct DirectoryWatch(Option<OwnedFd>);

impl DirectoryWatch {
    pub fn new() -> Self {
        DirectoryWatch(inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok())
    }

    /// Watches `path` if it is a directory, and the directory that it is in.
    pub fn add(&self, path: &Path) {
        let Some(inotify) = &self.0 else { return };
        for directory in path.ancestors().take(2) {
            let flags = CHANGES | WatchFlags::CREATE | WatchFlags::MOVED_FROM | WatchFlags::ONLYDIR;
            let _ = inotify::add_watch(inotify, directory, flags);
        }
    }

    /// Returns when something has happened, or after `timeout`.
    pub fn wait(&self, timeout: Duration) {
        let Some(inotify) = &self.0 else { return thread::sleep(timeout) };
        let _ = poll(&mut [PollFd::new(inotify, PollFlags::IN)], timeout.try_into().ok().as_ref());
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        (0..MAX_EVENTS).take_while(|_| events.next().is_ok()).for_each(drop);
    }
}
