//! What libssh-rs's client lacks.

use std::os::fd::{AsRawFd, BorrowedFd};

/// The socket of a session, while it is connected.
pub fn socket_of(session: &libssh_rs::Session) -> Option<BorrowedFd<'_>> {
    // SAFETY: the descriptor is open, and callers let go of it before they use the session again.
    Some(session.as_raw_fd()).filter(|&fd| fd >= 0).map(|fd| unsafe { BorrowedFd::borrow_raw(fd) })
}
