//! Telling that a file has changed, and that its writer is done.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// All that the kernel queues by default. A busy neighbour in the directory must not keep us
/// reading for ever.
const MAX_EVENTS: usize = 16_384;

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
}

impl WriterWatch {
    pub fn new(path: &Path) -> Self {
        WriterWatch { path: path.to_owned(), target: None, writer: Writer::Unknown }
    }

    pub fn writer(&mut self) -> Writer {
        let target = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        if self.target.as_ref().is_none_or(|(watched, _)| *watched != target) {
            self.writer = Writer::Unknown;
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
                self.writer = match event.events() {
                    ReadFlags::MODIFY => Writer::Writing,
                    ReadFlags::MOVED_TO => Writer::MovedIntoPlace,
                    _ => Writer::Unknown,
                };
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
    let changes =
        WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::MOVED_TO | WatchFlags::DELETE;
    inotify::add_watch(
        &inotify,
        path.parent()?,
        changes | WatchFlags::MOVE_SELF | WatchFlags::EXCL_UNLINK,
    )
    .ok()?;
    Some(inotify)
}
