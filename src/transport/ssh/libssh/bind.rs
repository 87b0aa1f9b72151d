use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use libssh_rs::sys::{self, ssh_bind_options_e as Opt};

use super::algorithms::Algorithms;
use super::{init, last_error, owned, public_base64};

#[derive(Clone, Copy)]
pub enum KeyKind {
    Ed25519,
    Ecdsa,
    Rsa { bits: u16 },
}

pub struct PrivateKey(sys::ssh_key);

impl PrivateKey {
    /// Reads OpenSSH or PEM text that has no passphrase.
    pub fn parse(text: &str) -> Option<Self> {
        /// Without this, OpenSSL would ask for the passphrase on the terminal.
        extern "C" fn refuse(
            _: *const c_char,
            _: *mut c_char,
            _: usize,
            _: c_int,
            _: c_int,
            _: *mut c_void,
        ) -> c_int {
            sys::SSH_ERROR
        }
        init();
        let (text, mut key) = (CString::new(text).ok()?, null_mut());
        // SAFETY: `text` is a C string, and `key` is written only on success.
        unsafe {
            sys::ssh_pki_import_privkey_base64(
                text.as_ptr(),
                null(),
                Some(refuse),
                null_mut(),
                &mut key,
            )
        };
        (!key.is_null()).then(|| PrivateKey(key))
    }

    pub fn generate(kind: KeyKind) -> Option<Self> {
        init();
        let (kind, bits) = match kind {
            KeyKind::Ed25519 => (sys::ssh_keytypes_e_SSH_KEYTYPE_ED25519, 0),
            KeyKind::Ecdsa => (sys::ssh_keytypes_e_SSH_KEYTYPE_ECDSA_P256, 256),
            KeyKind::Rsa { bits } => (sys::ssh_keytypes_e_SSH_KEYTYPE_RSA, bits.into()),
        };
        let mut key = null_mut();
        // SAFETY: `key` is written only on success.
        unsafe { sys::ssh_pki_generate(kind, bits, &mut key) };
        (!key.is_null()).then(|| PrivateKey(key))
    }

    pub fn to_text(&self) -> Option<String> {
        let mut text = null_mut();
        // SAFETY: the key is live; `text` stays null or becomes ours.
        unsafe {
            sys::ssh_pki_export_privkey_base64(self.0, null(), None, null_mut(), &mut text);
            owned(text)
        }
    }

    pub fn public_base64(&self) -> Option<String> {
        // SAFETY: the key is live.
        unsafe { public_base64(self.0) }
    }
}

impl Drop for PrivateKey {
    fn drop(&mut self) {
        // SAFETY: the key is ours alone.
        unsafe { sys::ssh_key_free(self.0) }
    }
}

/// The host keys and algorithms that sessions copy. It has no socket.
pub struct Bind(pub(super) sys::ssh_bind);

impl Bind {
    /// Offers these algorithms and no others: libssh 0.10 misreads additions to its defaults.
    pub fn new(algorithms: &[Algorithms]) -> Result<Self, String> {
        init();
        // SAFETY: no arguments.
        let raw = unsafe { sys::ssh_bind_new() };
        if raw.is_null() {
            return Err("out of memory".into());
        }
        let mut bind = Bind(raw);
        // SAFETY: this option reads one bool.
        unsafe {
            bind.set(Opt::SSH_BIND_OPTIONS_PROCESS_CONFIG, std::ptr::from_ref(&false).cast())
        }?;
        let all = |pick: fn(&Algorithms) -> &str| {
            algorithms.iter().map(pick).collect::<Vec<_>>().join(",")
        };
        for (option, list) in [
            (Opt::SSH_BIND_OPTIONS_KEY_EXCHANGE, all(|set| set.key_exchange)),
            (Opt::SSH_BIND_OPTIONS_CIPHERS_C_S, all(|set| set.ciphers)),
            (Opt::SSH_BIND_OPTIONS_CIPHERS_S_C, all(|set| set.ciphers)),
            (Opt::SSH_BIND_OPTIONS_HMAC_C_S, all(|set| set.macs)),
            (Opt::SSH_BIND_OPTIONS_HMAC_S_C, all(|set| set.macs)),
            (Opt::SSH_BIND_OPTIONS_HOSTKEY_ALGORITHMS, all(|set| set.signatures)),
            (Opt::SSH_BIND_OPTIONS_PUBKEY_ACCEPTED_KEY_TYPES, all(|set| set.signatures)),
        ] {
            let list = CString::new(list).map_err(|error| error.to_string())?;
            // SAFETY: these options copy a C string.
            unsafe { bind.set(option, list.as_ptr().cast()) }?;
        }
        Ok(bind)
    }

    /// Names the file of primes for group exchange, which is read at each such exchange.
    pub fn set_moduli(&mut self, path: &str) -> Result<(), String> {
        let path = CString::new(path).map_err(|error| error.to_string())?;
        // SAFETY: this option copies a C string.
        unsafe { self.set(Opt::SSH_BIND_OPTIONS_MODULI, path.as_ptr().cast()) }
    }

    /// Replaces any key of the same kind.
    pub fn add_host_key(&mut self, key: PrivateKey) -> Result<(), String> {
        // SAFETY: this option takes a live key, and owns it on success.
        unsafe { self.set(Opt::SSH_BIND_OPTIONS_IMPORT_KEY, key.0.cast()) }?;
        std::mem::forget(key);
        Ok(())
    }

    /// # Safety
    /// `value` points to what `option` expects.
    unsafe fn set(&mut self, option: Opt, value: *const c_void) -> Result<(), String> {
        // SAFETY: the bind is live, and the caller vouches for the value.
        unsafe {
            match sys::ssh_bind_options_set(self.0, option, value) {
                0 => Ok(()),
                _ => Err(last_error(self.0.cast())),
            }
        }
    }
}

impl Drop for Bind {
    fn drop(&mut self) {
        // SAFETY: the bind is ours alone, and sessions keep no pointer into it.
        unsafe { sys::ssh_bind_free(self.0) }
    }
}
