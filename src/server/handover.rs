//! What the server needs to go on after the watchdog has started it anew.
//!
//! The new program is confined from the start, and may have lost the right to bind its ports. So
//! its configuration and descriptors wait for it as one unread message on standard input.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::launcher::Launcher;
use crate::config::{ConfigSource, LoadedConfig};
use crate::confine::Confinement;
use crate::sys;
use crate::wire::{Attachment, Incoming, Outgoing};

/// What lasts for as long as the process does.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    /// The JSON of the [`ConfigSource`] and the [`LoadedConfig`], which may be large.
    pub config: Attachment,
    pub confinement: Option<Confinement>,
    pub launcher: Launcher,
    pub state_lock: Attachment,
    pub log: Option<Attachment>,
    pub from_systemd: Vec<Attachment>,
    /// Each with its address in the configuration.
    pub bound: Vec<(SocketAddr, Attachment)>,
    pub status_socket: Option<Attachment>,
}

impl Handover {
    pub fn encode_config(source: &ConfigSource, loaded: &LoadedConfig) -> Result<Attachment> {
        Ok(sys::sealed_copy("config", &serde_json::to_vec(&(source, loaded))?)?.into())
    }

    pub fn decode_config(&self) -> Result<(ConfigSource, LoadedConfig)> {
        Ok(serde_json::from_slice(&sys::map_sealed(&self.config.0)?)?)
    }

    /// Takes the place of the last one.
    pub fn leave(&self) -> io::Result<()> {
        let (sender, receiver) = UnixStream::pair()?;
        sender.set_nonblocking(true)?;
        Outgoing::new(self)?.send(&sender)?;
        Ok(rustix::stdio::dup2_stdin(receiver)?)
    }

    pub fn take() -> io::Result<Handover> {
        Incoming::default().wait_for(io::stdin())
    }

    /// A socket stays open for as long as a handover holds it.
    pub fn discard() {
        let _ = rustix::stdio::dup2_stdin(io::stdout().as_fd());
    }
}

pub fn attach(socket: BorrowedFd) -> io::Result<Attachment> {
    Ok(socket.try_clone_to_owned()?.into())
}
