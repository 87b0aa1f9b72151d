//! Copying the server's log from its pipe to the file or terminal that it is meant for.

use std::fs::File;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::pipe::{SpliceFlags, tee};

use super::link::{self, HEARTBEAT};
use super::messages::Report;
use crate::confine::{Policy, Role};
use crate::wire::Attachment;

/// It outlives the server, until the pipe is empty. Lines leave the pipe only once they are
/// written, so none is lost with this process.
pub fn copy(pipe: Attachment) -> Result<()> {
    rustix::process::set_parent_process_death_signal(None)?;
    Policy::new(Role::Offline).enforce();
    let mut pipe = File::from(pipe.into_owned()?);
    let (mut copies, copier) = io::pipe()?;
    let mut buffer = vec![0; 64 << 10];
    let mut last_heartbeat = Instant::now();
    loop {
        if last_heartbeat.elapsed() >= HEARTBEAT {
            last_heartbeat = Instant::now();
            link::try_report(&Report::Alive(Duration::ZERO));
        }
        let timeout = HEARTBEAT.try_into().ok();
        if poll(&mut [PollFd::new(&pipe, PollFlags::IN)], timeout.as_ref()) != Ok(1) {
            continue;
        }
        let len = tee(&pipe, &copier, buffer.len(), SpliceFlags::empty())?;
        if len == 0 {
            return Ok(());
        }
        copies.read_exact(&mut buffer[..len])?;
        let _ = io::stderr().write_all(&buffer[..len]);
        pipe.read_exact(&mut buffer[..len])?;
    }
}
