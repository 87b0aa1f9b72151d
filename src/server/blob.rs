//! The encoded records of a response, as the server holds them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use memmap2::Mmap;

use super::large_file::LargeFile;
use crate::rtr::blob::Layout;
use crate::sys;
use crate::wire::Attachment;

/// A shorter blob is sent from its mapping, which saves a descriptor.
const SENDFILE_LEN: usize = 256 << 10;

/// A sealed file that is mapped, and never read but to be sent.
pub struct Blob {
    pub layout: Layout,
    /// How many publications its view had seen with the one that it is for.
    pub number: u64,
    map: Mmap,
    file: Option<LargeFile>,
}

impl Blob {
    pub fn new(file: Attachment, layout: Layout, number: u64) -> io::Result<Blob> {
        let map = sys::map_sealed(&file.0)?;
        if map.len() != layout.len() {
            return Err(io::Error::other("its layout does not fit it"));
        }
        let file = (map.len() >= SENDFILE_LEN).then(|| file.into());
        Ok(Blob { layout, number, map, file })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.map
    }

    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.as_ref().map(AsFd::as_fd)
    }
}
