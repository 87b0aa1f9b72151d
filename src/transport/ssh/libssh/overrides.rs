//! Three functions that libssh calls, and that this executable defines in place of its libraries.
//! libssh has no setting for what they change.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::null;
use std::sync::LazyLock;

use libssh_rs::sys;

/// How the first NEWKEYS packet begins: its length, that of its padding, and its type.
const NEWKEYS_START: [u8; 6] = [0, 0, 0, 12, 10, 21];
const NEWKEYS_LEN: usize = 16;

/// What is to be done with the packets that libssh sends in one call.
#[derive(Clone, Copy, Default)]
pub struct Output {
    /// NEWKEYS waits until libssh has more to send behind it.
    pub holds_newkeys: bool,
    /// Another packet follows at once, so TCP need not send a short segment.
    pub has_more: bool,
    /// The pages of the two buffers that a packet goes through are given back. libssh would keep
    /// them for as long as the session lasts.
    pub releases_buffers: bool,
}

thread_local! {
    static OUTPUT: Cell<Output> =
        const { Cell::new(Output { holds_newkeys: false, has_more: false, releases_buffers: false }) };
}

impl Output {
    /// `call` must send nothing but through libssh.
    pub(super) fn during<T>(self, call: impl FnOnce() -> T) -> T {
        let before = OUTPUT.replace(self);
        let result = call();
        OUTPUT.set(before);
        result
    }
}

/// Outside [`Output::during`] it is the C library's `send`.
#[unsafe(no_mangle)]
unsafe extern "C" fn send(socket: c_int, bytes: *const u8, len: usize, flags: c_int) -> isize {
    let output = OUTPUT.get();
    let mut len = len;
    if output.holds_newkeys
        && let Some(before) = len.checked_sub(NEWKEYS_LEN)
    {
        // SAFETY: the caller passes `len` bytes.
        let last = unsafe { std::slice::from_raw_parts(bytes.add(before), NEWKEYS_LEN) };
        // libssh keeps what was not taken, and tries again at each poll.
        len = if last.starts_with(&NEWKEYS_START) { before } else { len };
    }
    let more = if output.has_more { libc::MSG_MORE } else { 0 };
    // SAFETY: the caller passes `len` bytes. libssh never reads those again that were sent.
    unsafe {
        let sent = libc::sendto(socket, bytes.cast(), len, flags | more, null(), 0);
        if output.releases_buffers && sent > 0 {
            release(bytes.cast(), sent as usize);
        }
        sent
    }
}

/// libssh calls this once it is done with a packet, unless it was linked to bypass such overrides.
#[unsafe(no_mangle)]
unsafe extern "C" fn ssh_buffer_reinit(buffer: sys::ssh_buffer) -> c_int {
    type Reinit = unsafe extern "C" fn(sys::ssh_buffer) -> c_int;
    // SAFETY: the name is a C string, and that of a function of this type in libssh's public API.
    static ORIGINAL: LazyLock<Option<Reinit>> = LazyLock::new(|| unsafe {
        std::mem::transmute::<*mut c_void, Option<Reinit>>(libc::dlsym(
            libc::RTLD_NEXT,
            c"ssh_buffer_reinit".as_ptr(),
        ))
    });
    // SAFETY: the buffer is live, and its content is about to be discarded.
    unsafe {
        if OUTPUT.get().releases_buffers && !buffer.is_null() {
            release(sys::ssh_buffer_get(buffer), sys::ssh_buffer_get_len(buffer) as usize);
        }
        ORIGINAL.map_or(sys::SSH_ERROR, |original| original(buffer))
    }
}

/// libssh answers a GSSAPI login request by itself, offered or not, and looks up the host's name to
/// do so. With no mechanism to choose from, it refuses the request before that.
#[unsafe(no_mangle)]
unsafe extern "C" fn gss_indicate_mechs(
    minor_status: *mut u32,
    mechanisms: *mut *mut c_void,
) -> u32 {
    // SAFETY: the caller passes both places. An empty set is a count and a pointer that are zero,
    // and the caller releases it with `free`.
    unsafe {
        *minor_status = 0;
        *mechanisms = libc::calloc(2, size_of::<usize>());
        if (*mechanisms).is_null() {
            std::process::abort();
        }
    }
    0
}

/// Gives the whole pages within some bytes back to the system.
///
/// # Safety
/// The bytes are on the heap, and may become zero.
unsafe fn release(bytes: *const c_void, len: usize) {
    // SAFETY: takes no pointers.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let skipped = bytes.cast::<u8>().align_offset(page);
    let len = len.saturating_sub(skipped) / page * page;
    if len > 0 {
        // SAFETY: the caller's promise; the range lies within the bytes.
        unsafe { libc::madvise(bytes.byte_add(skipped).cast_mut(), len, libc::MADV_DONTNEED) };
    }
}
