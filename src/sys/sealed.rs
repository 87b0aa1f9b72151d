//! Files in memory that nobody can change, which processes share by passing a descriptor.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use memmap2::{Mmap, MmapOptions};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap};

const HUGE_PAGE: usize = 2 << 20;
/// Linux 6.1 and later have it; earlier kernels refuse it, which does no harm.
const MADV_COLLAPSE: libc::c_int = 25;
const SEALS: SealFlags = SealFlags::WRITE.union(SealFlags::SHRINK).union(SealFlags::GROW);

/// A file in memory that is still being written.
pub struct MemoryFile(pub File);

impl MemoryFile {
    /// The name shows only in /proc.
    pub fn create(name: &str) -> io::Result<MemoryFile> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        Ok(MemoryFile(memfd_create(name, flags)?.into()))
    }

    /// Sets the length, and backs the file with huge pages where the kernel can. sendfile passes
    /// those on for a third less, and they are freed at once.
    pub fn reserve(&self, len: usize) -> io::Result<()> {
        self.0.set_len(len as u64)?;
        let huge_len = len / HUGE_PAGE * HUGE_PAGE;
        if huge_len == 0 {
            return Ok(());
        }
        // The kernel collapses only ranges that have a page, in a mapping that is aligned.
        (0..huge_len).step_by(HUGE_PAGE).try_for_each(|at| self.0.write_all_at(&[0], at as u64))?;
        let space = MmapOptions::new().len(huge_len + HUGE_PAGE).no_reserve_swap().map_anon()?;
        let start =
            space.as_ptr().wrapping_add(space.as_ptr().align_offset(HUGE_PAGE)).cast_mut().cast();
        // SAFETY: the range lies within `space`, which nothing reads or writes, and which unmaps it
        // when dropped. The advice changes no content.
        unsafe {
            mmap(start, huge_len, ProtFlags::READ, MapFlags::SHARED | MapFlags::FIXED, &self.0, 0)?;
            libc::madvise(start, huge_len, MADV_COLLAPSE);
        }
        Ok(())
    }

    /// Forbids every further change.
    pub fn seal(self) -> io::Result<OwnedFd> {
        fcntl_add_seals(&self.0, SEALS)?;
        Ok(self.0.into())
    }
}

/// A sealed file that holds `bytes`.
pub fn sealed_copy(name: &str, bytes: &[u8]) -> io::Result<OwnedFd> {
    let mut file = MemoryFile::create(name)?;
    file.0.write_all(bytes)?;
    file.seal()
}

/// Maps a file, and refuses one that could still change.
pub fn map_sealed(file: &OwnedFd) -> io::Result<Mmap> {
    if !fcntl_get_seals(file)?.contains(SEALS) {
        return Err(io::Error::other("the file is not sealed"));
    }
    // SAFETY: seals cannot be removed, and these forbid every change of content and length.
    unsafe { Mmap::map(file) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_cannot_change_is_mapped() {
        let sealed = sealed_copy("test", b"bytes").unwrap();
        assert_eq!(&map_sealed(&sealed).unwrap()[..], b"bytes");
        let mut file = File::from(sealed);
        assert!(file.set_len(0).is_err() && file.write_all(b"more").is_err());

        let unsealed = MemoryFile::create("test").unwrap();
        assert!(map_sealed(&unsealed.0.into()).is_err());
        assert!(map_sealed(&tempfile::tempfile().unwrap().into()).is_err());
    }
}
