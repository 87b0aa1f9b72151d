//! Messages between vrpd's processes: lines of JSON on a Unix socket, with descriptors.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::cmsg_space;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const FILES_PER_WRITE: usize = 64;
const READ_LEN: usize = 32 << 10;

thread_local! {
    /// The descriptors of the message that is being encoded or decoded, in the order of its fields.
    static ATTACHED: RefCell<VecDeque<Arc<OwnedFd>>> = const { RefCell::new(VecDeque::new()) };
}

/// A descriptor in a message. It travels beside the JSON, which has `true` in its place.
#[derive(Clone, Debug)]
pub struct Attachment(pub Arc<OwnedFd>);

impl Attachment {
    pub fn into_owned(self) -> io::Result<OwnedFd> {
        Arc::try_unwrap(self.0).or_else(|shared| shared.try_clone())
    }
}

impl From<OwnedFd> for Attachment {
    fn from(file: OwnedFd) -> Attachment {
        Attachment(Arc::new(file))
    }
}

impl Serialize for Attachment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        ATTACHED.with_borrow_mut(|files| files.push_back(self.0.clone()));
        serializer.serialize_bool(true)
    }
}

impl<'de> Deserialize<'de> for Attachment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        bool::deserialize(deserializer)?;
        let file = ATTACHED.with_borrow_mut(VecDeque::pop_front);
        file.map(Attachment).ok_or_else(|| de::Error::custom("a descriptor is missing"))
    }
}

/// What is left to send of one message.
pub struct Outgoing {
    line: Vec<u8>,
    sent: usize,
    files: VecDeque<Arc<OwnedFd>>,
}

impl Outgoing {
    pub fn new(message: &impl Serialize) -> io::Result<Outgoing> {
        let line = serde_json::to_vec(message);
        let files = ATTACHED.take();
        let mut line = line?;
        line.push(b'\n');
        Ok(Outgoing { line, sent: 0, files })
    }

    /// After `WouldBlock`, call it again.
    pub fn send(&mut self, socket: impl AsFd) -> io::Result<()> {
        while self.sent < self.line.len() {
            let files: Vec<_> = self.files.iter().take(FILES_PER_WRITE).map(AsFd::as_fd).collect();
            let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(FILES_PER_WRITE))];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if !files.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(&files));
            }
            // Each further lot of descriptors needs a byte to travel with.
            let end = if files.len() < self.files.len() { self.sent + 1 } else { self.line.len() };
            let bytes = [IoSlice::new(&self.line[self.sent..end])];
            let send = || sendmsg(&socket, &bytes, &mut control, SendFlags::NOSIGNAL);
            self.sent += rustix::io::retry_on_intr(send)?;
            self.files.drain(..files.len());
        }
        Ok(())
    }
}

/// What has been received and not yet decoded.
#[derive(Default)]
pub struct Incoming {
    lines: VecDeque<Vec<u8>>,
    partial: Vec<u8>,
    files: VecDeque<Arc<OwnedFd>>,
}

impl Incoming {
    /// Reads once. The end of the stream is an error.
    pub fn receive(&mut self, socket: impl AsFd) -> io::Result<()> {
        let mut buffer = [0; READ_LEN];
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(FILES_PER_WRITE))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            let bytes = &mut [IoSliceMut::new(&mut buffer)];
            recvmsg(&socket, bytes, &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.files.extend(files.map(Arc::new));
            }
        }
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::other("too many open files to take a message"));
        }
        if received.bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for piece in buffer[..received.bytes].split_inclusive(|&byte| byte == b'\n') {
            self.partial.extend(piece);
            if piece.ends_with(b"\n") {
                self.lines.push_back(std::mem::take(&mut self.partial));
            }
        }
        Ok(())
    }

    pub fn has_message(&self) -> bool {
        !self.lines.is_empty()
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let Some(line) = self.lines.pop_front() else { return Ok(None) };
        ATTACHED.set(std::mem::take(&mut self.files));
        let message = serde_json::from_slice(&line);
        self.files = ATTACHED.take();
        Ok(Some(message?))
    }

    /// Reads from a blocking socket until there is a message.
    pub fn wait_for<T: DeserializeOwned>(&mut self, socket: impl AsFd) -> io::Result<T> {
        loop {
            match self.next()? {
                Some(message) => return Ok(message),
                None => self.receive(&socket)?,
            }
        }
    }

    /// The bytes and the descriptors of a message that is not yet whole.
    pub fn backlog(&self) -> (usize, usize) {
        (self.partial.len(), self.files.len())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::sys;

    #[test]
    fn each_descriptor_arrives_in_its_place() {
        let (sender, receiver) = UnixStream::pair().unwrap();
        let message = |count: u8| -> Vec<_> {
            let file = |number| Arc::new(sys::sealed_copy("test", &[number]).unwrap());
            (0..count).map(|number| (number, Attachment(file(number)))).collect()
        };
        let counts = [2, 0, 150, 1];
        for count in counts {
            Outgoing::new(&message(count)).unwrap().send(&sender).unwrap();
        }
        let mut incoming = Incoming::default();
        for count in counts {
            let message: Vec<(u8, Attachment)> = incoming.wait_for(&receiver).unwrap();
            assert_eq!(message.len(), usize::from(count));
            for (number, file) in message {
                assert_eq!(sys::map_sealed(&file.0).unwrap()[..], [number]);
            }
        }
    }
}
