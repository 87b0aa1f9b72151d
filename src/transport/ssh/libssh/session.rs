//! A non-blocking server session. Requests are taken from libssh's message queue rather than
//! through its callbacks, so that every decision is made outside the library and may take its time.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::io;
use std::mem::{offset_of, zeroed};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};
use std::ptr::null_mut;
use std::rc::Rc;

use libssh_rs::sys::{self, ssh_options_e};

use super::algorithms::LEGACY;
use super::{Bind, Output, Request, borrowed, last_error};

/// Unread channel data that a router may pile up: about ten thousand queries.
const MAX_INPUT: usize = 128 << 10;
/// libssh 0.10 keeps this much of a router's maximum packet size for itself, and loops for ever if
/// nothing is left.
const PACKET_OVERHEAD: u32 = 10;

/// What libssh holds pointers to. It is only ever shared, because callbacks run inside any call.
struct Shared {
    counters: UnsafeCell<sys::ssh_counter_struct>,
    callbacks: UnsafeCell<sys::ssh_channel_callbacks_struct>,
    input: RefCell<Vec<u8>>,
    overflowed: Cell<bool>,
}

pub struct Session {
    raw: sys::ssh_session,
    channel: sys::ssh_channel,
    /// The request that awaits its answer.
    message: sys::ssh_message,
    shared: Rc<Shared>,
    /// For the packets that are sent from now on.
    pub output: Output,
}

/// How libssh's channel begins, in every release. It has no function that gives the last member.
#[repr(C)]
struct ChannelStart {
    session: sys::ssh_session,
    local: [u32; 4],
    remote_channel: u32,
    remote_window: u32,
    remote_eof: c_int,
    remote_max_packet: u32,
}

impl Session {
    /// From here on libssh owns the socket, and may close it in any call.
    pub fn accept(bind: &Bind, socket: TcpStream, takes_passwords: bool) -> io::Result<Session> {
        // SAFETY: no arguments.
        let raw = unsafe { sys::ssh_new() };
        if raw.is_null() {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        // SAFETY: both structures are plain C data, for which zero means none.
        let (counters, callbacks) = unsafe { (zeroed(), zeroed()) };
        let shared = Rc::new(Shared {
            counters,
            callbacks,
            input: RefCell::default(),
            overflowed: Cell::new(false),
        });
        let output = Output::default();
        let session = Session { raw, channel: null_mut(), message: null_mut(), shared, output };
        // SAFETY: session and bind are live, the strings are C strings, and the counters outlive
        // the session.
        unsafe {
            let accepted = sys::ssh_bind_accept_fd(bind.0, raw, socket.as_raw_fd());
            if sys::ssh_get_fd(raw) == socket.as_raw_fd() {
                let _ = socket.into_raw_fd();
            }
            session.check(accepted)?;
            // Compressing a table costs twenty times as much as sending it.
            for option in [
                ssh_options_e::SSH_OPTIONS_COMPRESSION_C_S,
                ssh_options_e::SSH_OPTIONS_COMPRESSION_S_C,
            ] {
                session.check(sys::ssh_options_set(raw, option, c"none".as_ptr().cast()))?;
            }
            sys::ssh_set_blocking(raw, 0);
            sys::ssh_set_counters(raw, session.shared.counters.get(), null_mut());
            let passwords = sys::SSH_AUTH_METHOD_PASSWORD | sys::SSH_AUTH_METHOD_INTERACTIVE;
            let passwords = if takes_passwords { passwords } else { 0 };
            sys::ssh_set_auth_methods(raw, (sys::SSH_AUTH_METHOD_PUBLICKEY | passwords) as c_int);
        }
        Ok(session)
    }

    /// Polls the socket once, and says whether the first key exchange is over.
    pub fn exchange_keys(&mut self) -> io::Result<bool> {
        // SAFETY: the session is live.
        let result = self.output.during(|| unsafe { sys::ssh_handle_key_exchange(self.raw) });
        self.check(result).map(|()| result != sys::SSH_AGAIN)
    }

    /// The next request, polling the socket once if none is queued. It must be accepted or refused.
    pub fn poll(&mut self) -> io::Result<Option<Request>> {
        self.refuse();
        // SAFETY: the session is live.
        self.message = self.output.during(|| unsafe { sys::ssh_message_get(self.raw) });
        if self.message.is_null() { self.check(0).map(|()| None) } else { Ok(Some(self.request())) }
    }

    /// Fails if libssh has dropped a login request without an answer, for which the router would
    /// wait in vain.
    pub fn check_login(&self) -> io::Result<()> {
        // SAFETY: the session is live.
        let code = unsafe { sys::ssh_get_error_code(self.raw.cast()) };
        self.check(if code == sys::ssh_error_types_e_SSH_FATAL as c_int {
            sys::SSH_ERROR
        } else {
            0
        })
    }

    fn request(&self) -> Request {
        // SAFETY: the session and the message are live.
        unsafe { Request::read(self.raw, self.message) }
    }

    /// Grants the last request. A second channel is refused all the same.
    pub fn grant(&mut self) {
        if self.message.is_null() {
            return;
        }
        let request = self.request();
        // SAFETY: the message is live and of the type that each reply needs. A reply that
        // cannot be sent leaves the session in error, which the next poll reports.
        unsafe {
            match request {
                Request::PublicKey { is_proven: false, .. } => {
                    sys::ssh_message_auth_reply_pk_ok_simple(self.message);
                }
                Request::PublicKey { .. }
                | Request::Password { .. }
                | Request::InteractiveAnswer(_)
                | Request::NoCredential { .. } => {
                    sys::ssh_message_auth_reply_success(self.message, 0);
                }
                Request::Interactive { .. } => {
                    let mut prompt = c"Password: ".as_ptr();
                    let mut echo = 0;
                    let blank = c"".as_ptr();
                    sys::ssh_message_auth_interactive_request(
                        self.message,
                        blank,
                        blank,
                        1,
                        &mut prompt,
                        &mut echo,
                    );
                }
                Request::OpenSession if self.channel.is_null() => {
                    self.channel = sys::ssh_message_channel_request_open_reply_accept(self.message);
                    self.listen_to_channel();
                }
                Request::Subsystem(_) => {
                    _ = sys::ssh_message_channel_request_reply_success(self.message)
                }
                _ => return self.refuse(),
            }
            sys::ssh_message_free(std::mem::take(&mut self.message));
        }
    }

    pub fn refuse(&mut self) {
        if !self.message.is_null() {
            // SAFETY: the message is live, and forgotten once freed.
            unsafe {
                sys::ssh_message_reply_default(self.message);
                sys::ssh_message_free(std::mem::take(&mut self.message));
            }
        }
    }

    fn listen_to_channel(&mut self) {
        // SAFETY: libssh has not yet been given the callbacks, and they outlive the channel.
        // With a null channel the call fails harmlessly.
        unsafe {
            let callbacks = self.shared.callbacks.get();
            // The bindings know members that libssh 0.10 does not.
            (*callbacks).size = offset_of!(sys::ssh_channel_callbacks_struct, channel_eof_function);
            (*callbacks).userdata = Rc::as_ptr(&self.shared).cast_mut().cast();
            (*callbacks).channel_data_function = Some(on_data);
            sys::ssh_set_channel_callbacks(self.channel, callbacks);
        }
    }

    /// Moves up to `most` bytes of channel data.
    pub fn take_input(&mut self, into: &mut Vec<u8>, most: usize) -> usize {
        let mut input = self.shared.input.borrow_mut();
        let len = input.len().min(most);
        into.extend(input.drain(..len));
        input.shrink_to(most);
        len
    }

    pub fn is_input_over(&self) -> bool {
        // SAFETY: the channel lives as long as the session; null is checked by libssh.
        unsafe {
            sys::ssh_channel_is_eof(self.channel) != 0
                || sys::ssh_channel_is_closed(self.channel) != 0
        }
    }

    /// The most data that the router takes in one packet.
    pub fn max_packet(&self) -> usize {
        // SAFETY: a channel is larger than this start of it, and any bits are valid in its members.
        // Two of them are compared with what libssh says, in case a release has moved them.
        let size = unsafe {
            let start = self.channel.cast::<ChannelStart>().as_ref();
            let is_laid_out = |start: &&ChannelStart| {
                start.session == self.raw
                    && start.remote_window == sys::ssh_channel_window_size(self.channel)
            };
            start.filter(is_laid_out).map_or(u32::MAX, |start| start.remote_max_packet)
        };
        size.saturating_sub(PACKET_OVERHEAD) as usize
    }

    /// The bytes that the router is ready to take.
    pub fn window(&self) -> io::Result<usize> {
        // SAFETY: the channel is checked to be open.
        unsafe {
            if sys::ssh_channel_is_open(self.channel) == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Ok(sys::ssh_channel_window_size(self.channel) as usize)
        }
    }

    /// Writes one packet within the router's window; nothing during a key exchange.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(self.window()?).min(self.max_packet()) as u32;
        if len == 0 {
            return Ok(0);
        }
        // SAFETY: the channel is open, and `len` is within `bytes`.
        let write = || unsafe { sys::ssh_channel_write(self.channel, bytes.as_ptr().cast(), len) };
        let written = self.output.during(write);
        self.check(written).map(|()| written.max(0) as usize)
    }

    pub fn close_channel(&mut self) {
        // SAFETY: the channel is checked to be open.
        unsafe {
            if sys::ssh_channel_is_open(self.channel) != 0 {
                sys::ssh_channel_request_send_exit_status(self.channel, 0);
                sys::ssh_channel_close(self.channel);
            }
        }
    }

    pub fn has_unsent(&self) -> bool {
        self.status() & sys::SSH_WRITE_PENDING != 0
    }

    /// The bytes read from and written to the socket so far.
    pub fn traffic(&self) -> (u64, u64) {
        // SAFETY: libssh writes the counters only inside calls on this thread.
        let counters = unsafe { *self.shared.counters.get() };
        (counters.in_bytes, counters.out_bytes)
    }

    pub fn client_banner(&self) -> Option<String> {
        // SAFETY: the session is live and owns the string.
        unsafe { borrowed(sys::ssh_get_clientbanner(self.raw)) }
    }

    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: libssh closes the socket only in calls that need `&mut self`, and then reports
        // -1.
        unsafe {
            Some(sys::ssh_get_fd(self.raw))
                .filter(|&fd| fd >= 0)
                .map(|fd| BorrowedFd::borrow_raw(fd))
        }
    }

    fn status(&self) -> u32 {
        // SAFETY: the session is live.
        unsafe { sys::ssh_get_status(self.raw) as u32 }
    }

    fn check(&self, result: c_int) -> io::Result<()> {
        if self.shared.overflowed.get() {
            return Err(io::Error::other("too many queries without reading the answers"));
        }
        if result != sys::SSH_ERROR
            && self.status() & (sys::SSH_CLOSED | sys::SSH_CLOSED_ERROR) == 0
        {
            return Ok(());
        }
        // SAFETY: the session is live.
        let cause = unsafe { last_error(self.raw.cast()) };
        let has_left = cause.is_empty()
            || cause.starts_with("Socket error: disconnected")
            || cause.starts_with("Socket error: Connection reset")
            || cause.starts_with("Received SSH_MSG_DISCONNECT: 11");
        Err(if has_left {
            io::ErrorKind::UnexpectedEof.into()
        } else {
            io::Error::other(plainer(cause))
        })
    }
}

/// libssh writes "kex error : no match for method WHAT: server [OURS], client [THEIRS]".
fn plainer(cause: String) -> String {
    if cause.starts_with("Public key from client (ssh-rsa)") {
        return "the router signs with ssh-rsa, which needs legacy-algorithms = true".into();
    }
    let reworded = || {
        let (what, lists) = cause.split_once("no match for method ")?.1.split_once(": server [")?;
        let (ours, theirs) = lists.split_once("], client [")?;
        let theirs = theirs.trim_end_matches(']');
        let is_legacy = |name| LEGACY.has(name) && !ours.split(',').any(|own| own == name);
        let is_curable = theirs.split(',').any(is_legacy);
        let advice = if is_curable { "; legacy-algorithms = true would let it in" } else { "" };
        Some(format!(
            "no common algorithm ({what}): the router offered {theirs}; vrpd offered {ours}{advice}"
        ))
    };
    reworded().unwrap_or(cause)
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: all are ours alone; disconnecting frees the channel, and `shared` is dropped
        // afterwards.
        unsafe {
            sys::ssh_message_free(self.message);
            sys::ssh_disconnect(self.raw);
            sys::ssh_free(self.raw);
        }
    }
}

unsafe extern "C" fn on_data(
    _: sys::ssh_session,
    _: sys::ssh_channel,
    data: *mut c_void,
    len: u32,
    is_stderr: c_int,
    shared: *mut c_void,
) -> c_int {
    if len > 0 && is_stderr == 0 {
        // SAFETY: libssh passes `len` bytes, and the pointer that `listen_to_channel` gave it.
        let (data, shared) = unsafe {
            (std::slice::from_raw_parts(data.cast::<u8>(), len as usize), &*shared.cast::<Shared>())
        };
        match shared.input.try_borrow_mut() {
            Ok(mut input) if input.len() + data.len() <= MAX_INPUT => input.extend(data),
            _ => shared.overflowed.set(true),
        }
    }
    len as c_int
}
