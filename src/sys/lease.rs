//! Asking the kernel whether a file is open for writing.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use super::{descriptor_path, sealed_copy};

/// NFS and three generations of SMB. They refuse a lease whenever the server has not granted one.
const NETWORK_FILE_SYSTEMS: [u32; 4] = [0x6969, 0x517b, 0xff53_4d42, 0xfe53_4d42];

/// Whether some process has the file open for writing, if that can be told. Only its owner and root
/// can tell, and only on a local file system.
pub fn has_writer(file: &File) -> Option<bool> {
    let is_local = || {
        let kind = rustix::fs::fstatfs(file).map(|system| system.f_type as u32);
        kind.is_ok_and(|kind| !NETWORK_FILE_SYSTEMS.contains(&kind))
    };
    match try_lease(file) {
        Ok(()) => Some(false),
        Err(error) => (is_refusal(&error) && is_local() && !*REFUSES_ALL).then_some(true),
    }
}

/// Whether a lease is refused even for a file that nobody writes. A refusal then says nothing.
static REFUSES_ALL: LazyLock<bool> = LazyLock::new(|| {
    let unwritten = sealed_copy("lease", b"").and_then(|file| File::open(descriptor_path(&file)));
    unwritten.and_then(|file| try_lease(&file)).is_err_and(|error| is_refusal(&error))
});

fn is_refusal(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

fn try_lease(file: &File) -> io::Result<()> {
    const F_SETSIG: libc::c_int = 10;
    let fd = file.as_raw_fd();
    // SAFETY: these commands take no pointers. The lease is given up at once, and should a
    // writer break it meanwhile, the signal is one that is ignored by default.
    unsafe {
        libc::fcntl(fd, F_SETSIG, libc::SIGURG);
        if libc::fcntl(fd, libc::F_SETLEASE, libc::F_RDLCK) != 0 {
            return Err(io::Error::last_os_error());
        }
        libc::fcntl(fd, libc::F_SETLEASE, libc::F_UNLCK);
    }
    Ok(())
}
