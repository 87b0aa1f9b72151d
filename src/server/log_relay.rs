//! A pipe in front of a log that is a file or a terminal. A write to those can block however ready
//! they say they are, so a worker makes it.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use rustix::fs::{FileType, fstat};
use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};
use rustix::stdio::dup2_stderr;

use super::supervisor::Supervisor;
use crate::wire::Attachment;
use crate::worker::messages::Command;

const PIPE_SIZE: usize = 1 << 20;
/// How long the status waits for the log to catch up.
const PATIENCE: Duration = Duration::from_millis(100);
const RECHECK: Duration = Duration::from_millis(1);

/// Standard error is the pipe until this is dropped.
pub struct LogRelay {
    pub original: Attachment,
    pipe: Attachment,
    behind_since: Option<Instant>,
}

impl LogRelay {
    /// Gives nothing if the log is a pipe or a socket already.
    pub fn start(supervisor: &mut Supervisor) -> io::Result<Option<LogRelay>> {
        let kind = FileType::from_raw_mode(fstat(io::stderr())?.st_mode);
        if matches!(kind, FileType::Fifo | FileType::Socket) {
            return Ok(None);
        }
        let original = io::stderr().as_fd().try_clone_to_owned()?.into();
        let (pipe, writer) = pipe_with(PipeFlags::CLOEXEC)?;
        let _ = fcntl_setpipe_size(&writer, PIPE_SIZE);
        dup2_stderr(writer)?;
        let pipe = Attachment::from(pipe);
        supervisor.spawn_lasting("the log".into(), Command::CopyLog(pipe.clone()));
        Ok(Some(LogRelay { original, pipe, behind_since: None }))
    }

    /// When to look again, while the log lacks lines that are worth a short wait. What the status
    /// shows can then be found in the log.
    pub fn catches_up_at(&mut self, now: Instant) -> Option<Instant> {
        if rustix::io::ioctl_fionread(&self.pipe.0).unwrap_or(0) == 0 {
            self.behind_since = None;
            return None;
        }
        let since = *self.behind_since.get_or_insert(now);
        (now < since + PATIENCE).then_some(now + RECHECK)
    }
}

impl Drop for LogRelay {
    fn drop(&mut self) {
        let _ = dup2_stderr(&self.original.0);
    }
}
