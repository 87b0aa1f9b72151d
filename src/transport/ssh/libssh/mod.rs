//! A safe face for the server side of the system's libssh, which libssh-rs binds but does not wrap.
#![allow(unsafe_code)]

pub mod algorithms;
mod bind;
mod overrides;
mod request;
mod session;

use std::ffi::{CStr, c_char, c_void};

use libssh_rs::sys;

pub use bind::{Bind, KeyKind, PrivateKey};
pub use overrides::Output;
pub use request::Request;
pub use session::Session;

fn init() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    // SAFETY: no arguments; a failure shows in the first call that needs the library.
    ONCE.call_once(|| _ = unsafe { sys::ssh_init() });
}

/// # Safety
/// `text` is null or a C string.
unsafe fn borrowed(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

/// # Safety
/// `text` is null or a C string that libssh allocated for the caller.
unsafe fn owned(text: *mut c_char) -> Option<String> {
    // SAFETY: the caller's promise; freeing null does nothing.
    unsafe {
        let copy = borrowed(text);
        sys::ssh_string_free_char(text);
        copy
    }
}

/// # Safety
/// `object` is a live session or bind.
unsafe fn last_error(object: *mut c_void) -> String {
    // SAFETY: the caller's promise.
    unsafe { borrowed(sys::ssh_get_error(object)) }.unwrap_or_default()
}

/// # Safety
/// `key` is null or a live key.
unsafe fn public_base64(key: sys::ssh_key) -> Option<String> {
    let mut text = std::ptr::null_mut();
    // SAFETY: the caller's promise; on failure `text` stays null.
    unsafe {
        sys::ssh_pki_export_pubkey_base64(key, &mut text);
        owned(text)
    }
}
