//! Making processes and waiting for them.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{fs, io};

use rustix::process::Pid;

/// Gives the child's ID in the parent, and nothing in the child. A process with several threads is
/// refused.
pub fn fork() -> io::Result<Option<Pid>> {
    if fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("a process with threads cannot fork"));
    }
    // SAFETY: no other thread can hold a lock or be half-way through a change of memory.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        child => Ok(Pid::from_raw(child)),
    }
}

/// Waits for a child that has ended already, if there is one; with `group`, only in that process
/// group. It fails if there is no such child at all. rustix's version reads an unset status.
pub fn reap(group: Option<Pid>) -> io::Result<Option<(Pid, ExitStatus)>> {
    let mut status = 0;
    let which = group.map_or(-1, |group| -group.as_raw_pid());
    // SAFETY: the call writes one int.
    match unsafe { libc::waitpid(which, &mut status, libc::WNOHANG) } {
        -1 => Err(io::Error::last_os_error()),
        child => Ok(Pid::from_raw(child).map(|child| (child, ExitStatus::from_raw(status)))),
    }
}
