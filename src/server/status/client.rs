//! One connection to the status socket.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::net::{RecvFlags, SendFlags};

use super::answer::{Answer, Pending};
use super::http::{Body, Request, Response};
use super::routes;
use super::{Context, ObservableState};

/// For sending the whole request, and for each step in reading the response.
const PATIENCE: Duration = Duration::from_secs(10);
/// For an answer that workers must bring about.
const WAIT: Duration = Duration::from_secs(150);
const FILE_SLICE: usize = 256 << 10;

enum Stage {
    Reading,
    Waiting { pending: Pending, is_head_only: bool },
    Writing { rest: Option<Body>, offset: u64 },
}

pub struct Client {
    socket: OwnedFd,
    /// The request, and later the part of the response that is ready.
    buffer: Vec<u8>,
    stage: Stage,
    /// Whether it came through the Unix socket.
    pub is_local: bool,
    pub deadline: Instant,
    pub is_ready: bool,
}

impl Client {
    pub fn new(socket: OwnedFd, is_local: bool, now: Instant) -> Client {
        Client {
            socket,
            buffer: vec![],
            stage: Stage::Reading,
            is_local,
            deadline: now + PATIENCE,
            is_ready: true,
        }
    }

    pub fn is_writing(&self) -> bool {
        matches!(self.stage, Stage::Writing { .. })
    }

    pub fn next_work(&self, now: Instant) -> Instant {
        match self.stage {
            _ if self.is_ready => now,
            // An answer may have a deadline of its own.
            Stage::Waiting { .. } => self.deadline.min(now + Duration::from_secs(1)),
            _ => self.deadline,
        }
    }

    /// Takes one bounded step, and says whether the connection is still needed.
    pub fn step(&mut self, context: &mut Context, now: Instant) -> bool {
        let outcome = match &mut self.stage {
            Stage::Waiting { pending, is_head_only } => {
                let late = || {
                    (now >= self.deadline).then(|| {
                        Response::error(503, "the workers are still at it; see the status later")
                    })
                };
                let Some(response) = pending(context).or_else(late) else {
                    self.is_ready = false;
                    return true;
                };
                let is_head_only = *is_head_only;
                self.respond(response, is_head_only, now);
                Ok(true)
            }
            _ if !self.is_ready => Ok(true),
            Stage::Reading => self.read(context, now),
            Stage::Writing { .. } => {
                self.write(&context.state).inspect(|_| self.deadline = now + PATIENCE)
            }
        };
        self.is_ready &= outcome.is_ok();
        outcome.unwrap_or_else(|error| error.kind() == ErrorKind::WouldBlock) && now < self.deadline
    }

    fn read(&mut self, context: &mut Context, now: Instant) -> io::Result<bool> {
        let mut bytes = [0; 4096];
        let (len, _) = rustix::net::recv(&self.socket, &mut bytes, RecvFlags::empty())?;
        self.buffer.extend(&bytes[..len]);
        match Request::parse(&self.buffer) {
            Ok(None) => return Ok(len > 0),
            Ok(Some(mut request)) => {
                if self.is_local {
                    // rustix would fail on a caller in another PID namespace, whose ID is 0 here.
                    request.caller = Some(getsockopt(&self.socket, PeerCredentials)?.uid());
                }
                let is_head_only = request.method == "HEAD";
                match routes::answer(&request, self.is_local, context) {
                    Answer::Now(response) => self.respond(response, is_head_only, now),
                    Answer::Later(pending) => {
                        self.stage = Stage::Waiting { pending, is_head_only };
                        self.deadline = now + WAIT;
                    }
                }
            }
            Err(response) => self.respond(response, false, now),
        }
        Ok(true)
    }

    fn respond(&mut self, response: Response, is_head_only: bool, now: Instant) {
        self.buffer = response.head();
        self.stage = Stage::Writing { rest: (!is_head_only).then_some(response.body), offset: 0 };
        self.deadline = now + PATIENCE;
        self.is_ready = true;
    }

    fn write(&mut self, state: &ObservableState) -> io::Result<bool> {
        let Stage::Writing { rest, offset } = &mut self.stage else { return Ok(true) };
        if !self.buffer.is_empty() {
            let sent = rustix::net::send(&self.socket, &self.buffer, SendFlags::NOSIGNAL)?;
            self.buffer.drain(..sent);
            return Ok(true);
        }
        let has_more = match rest {
            None => return Ok(false),
            Some(Body::Whole(bytes)) => {
                self.buffer = std::mem::take(bytes);
                false
            }
            Some(Body::Sliced(slicer)) => slicer(state, &mut self.buffer),
            Some(Body::File(export, _)) => {
                rustix::fs::sendfile(&self.socket, &export.file, Some(offset), FILE_SLICE)? > 0
            }
        };
        if !has_more {
            *rest = None;
        }
        Ok(true)
    }
}
