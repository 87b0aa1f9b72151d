//! What vrpd needs from the system and no crate wraps safely.
#![allow(unsafe_code)]

#[cfg(feature = "rpki")]
pub mod child;
mod lease;
mod process;
mod sealed;
mod tcp_option;
mod thread;
pub mod watchdog;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub use lease::has_writer;
pub use process::{fork, reap};
pub use sealed::{MemoryFile, map_sealed, sealed_copy};
pub use tcp_option::set_tcp_option;
pub use thread::spawn_thread;

/// Opens a file to read it. A plain open would wait for the writer of a FIFO, and might adopt a
/// terminal.
pub fn open_at_once(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)
}

/// Hands freed memory back to the system; glibc would keep what a burst of work once needed.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes no pointers and may be called at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The bytes of a TCP socket that its peer has not yet acknowledged.
pub fn unacknowledged(socket: impl AsFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: TIOCOUTQ writes one int, and leaves it alone on failure.
    unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
    bytes as usize
}

/// The seconds that local time is ahead of UTC at a Unix time.
pub fn utc_offset(at: u32) -> i32 {
    // SAFETY: `tm` is plain C data, and both pointers are valid for the call.
    unsafe {
        let mut local: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(at as _), &mut local);
        local.tm_gmtoff as i32
    }
}

/// A path at which this process can open a file that has no name.
pub fn descriptor_path(file: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

/// Maps a file of the state directory.
pub fn map(file: &File) -> io::Result<memmap2::Mmap> {
    // SAFETY: the files that are mapped are replaced by renaming and never written again, and their
    // directory is locked.
    unsafe { memmap2::Mmap::map(file) }
}
