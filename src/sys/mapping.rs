//! Mapped files, and surviving one that is cut short or unreadable while it is mapped.

use std::fs::File;
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use memmap2::Mmap;

/// The range that is being read under [`shielded`], and whether it has faulted.
static START: AtomicUsize = AtomicUsize::new(0);
static END: AtomicUsize = AtomicUsize::new(0);
static HAS_FAULTED: AtomicBool = AtomicBool::new(false);

pub fn map(file: &File) -> io::Result<Mmap> {
    // SAFETY: state files are replaced by renaming and never written again, and their directory is
    // locked.
    unsafe { Mmap::map(file) }
}

/// Drops the pages of a mapping from this process. They stay in the page cache, and return when
/// read.
pub fn unmap_pages(map: &Mmap) {
    // SAFETY: the mapping is of a file and read-only, so it reads the same afterwards.
    let _ = unsafe { map.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
}

/// Runs `read`, and gives nothing if it touched a page that the file no longer has. The whole
/// mapping reads as zeros from then on, where the process would have died of SIGBUS. For one thread
/// only.
pub fn shielded<T>(map: &Mmap, read: impl FnOnce() -> T) -> Option<T> {
    static INSTALL: Once = Once::new();
    // SAFETY: the structure is plain C data, and the handler does only what is safe in one.
    INSTALL.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGBUS, &action, std::ptr::null_mut());
    });
    START.store(map.as_ptr() as usize, SeqCst);
    END.store(map.as_ptr() as usize + map.len(), SeqCst);
    let value = panic::catch_unwind(AssertUnwindSafe(read));
    END.store(0, SeqCst);
    (!HAS_FAULTED.swap(false, SeqCst))
        .then(|| value.unwrap_or_else(|cause| panic::resume_unwind(cause)))
}

extern "C" fn on_bus_error(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    let (start, end) = (START.load(SeqCst), END.load(SeqCst));
    // SAFETY: the kernel passes a valid `info`. Only the mapping that is being read is replaced, by
    // one as long and as readable. Any other fault happens again, and the default action then ends
    // the process.
    unsafe {
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        if (start..end).contains(&((*info).si_addr() as usize))
            && libc::mmap(start as *mut _, end - start, libc::PROT_READ, flags, -1, 0)
                != libc::MAP_FAILED
        {
            HAS_FAULTED.store(true, SeqCst);
        } else {
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_a_file_that_was_cut_fails_and_does_not_kill() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let map = map(&file).unwrap();
        assert_eq!(shielded(&map, || std::hint::black_box(&map[..])[0]), Some(0));
        file.set_len(0).unwrap();
        assert_eq!(shielded(&map, || std::hint::black_box(&map[..])[1 << 19]), None);
    }
}
