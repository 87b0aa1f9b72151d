//! Files that the server must not be the last to close, since freeing one takes milliseconds.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::wire::Attachment;

thread_local! {
    static DROPPED: RefCell<Vec<Attachment>> = const { RefCell::new(Vec::new()) };
}

/// A file from a worker. Once dropped, it waits for [`take_dropped`].
pub struct LargeFile(Arc<OwnedFd>);

impl From<Attachment> for LargeFile {
    fn from(file: Attachment) -> LargeFile {
        LargeFile(file.0)
    }
}

impl AsFd for LargeFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for LargeFile {
    fn drop(&mut self) {
        let _ = DROPPED.try_with(|dropped| dropped.borrow_mut().push(Attachment(self.0.clone())));
    }
}

/// The files to hand to a worker, which closes them.
pub fn take_dropped() -> Vec<Attachment> {
    DROPPED.take()
}
