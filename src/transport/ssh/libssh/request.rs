//! What a router asks for, read from one of libssh's messages.

use libssh_rs::sys::{self, ssh_channel_requests_e, ssh_publickey_state_e, ssh_requests_e};

use super::{borrowed, public_base64};

const MAX_USER_LEN: usize = 128;

pub enum Request {
    NoCredential {
        user: String,
    },
    Password {
        user: String,
        password: String,
    },
    /// `key` is in Base64. libssh has checked the signature, if there was one.
    PublicKey {
        user: String,
        key: String,
        is_proven: bool,
    },
    /// The router asks to be prompted for a password.
    Interactive {
        user: String,
    },
    /// Its answer to that prompt.
    InteractiveAnswer(String),
    /// Any other attempt to log in, or a key with a wrong signature.
    OtherLogin,
    OpenSession,
    Subsystem(String),
    /// A shell or a command.
    Program,
    /// All else, for which libssh's default reply is right: yes to a service, no to the rest.
    Other,
}

impl Request {
    /// # Safety
    /// The message is live, and of that live session.
    pub(super) unsafe fn read(session: sys::ssh_session, message: sys::ssh_message) -> Request {
        // SAFETY: the caller's promise; each accessor is used only on its own type of message.
        unsafe {
            let kind = sys::ssh_message_type(message) as u32;
            let subtype = sys::ssh_message_subtype(message) as u32;
            let is_channel = |request: ssh_channel_requests_e| {
                kind == ssh_requests_e::SSH_REQUEST_CHANNEL as u32 && subtype == request as u32
            };
            if kind == ssh_requests_e::SSH_REQUEST_AUTH as u32 {
                Request::read_login(session, message, subtype)
            } else if kind == ssh_requests_e::SSH_REQUEST_CHANNEL_OPEN as u32
                && subtype == sys::ssh_channel_type_e::SSH_CHANNEL_SESSION as u32
            {
                Request::OpenSession
            } else if is_channel(ssh_channel_requests_e::SSH_CHANNEL_REQUEST_SUBSYSTEM) {
                let name = borrowed(sys::ssh_message_channel_request_subsystem(message));
                Request::Subsystem(name.unwrap_or_default())
            } else if is_channel(ssh_channel_requests_e::SSH_CHANNEL_REQUEST_SHELL)
                || is_channel(ssh_channel_requests_e::SSH_CHANNEL_REQUEST_EXEC)
            {
                Request::Program
            } else {
                Request::Other
            }
        }
    }

    /// # Safety
    /// As for [`Request::read`], and the message is a login by `method`.
    unsafe fn read_login(
        session: sys::ssh_session,
        message: sys::ssh_message,
        method: u32,
    ) -> Request {
        // SAFETY: the caller's promise; each accessor is used only for its own method.
        unsafe {
            let user = borrowed(sys::ssh_message_auth_user(message)).unwrap_or_default();
            let user = user.chars().take(MAX_USER_LEN).collect();
            match method {
                sys::SSH_AUTH_METHOD_NONE => Request::NoCredential { user },
                sys::SSH_AUTH_METHOD_PASSWORD => {
                    let password = borrowed(sys::ssh_message_auth_password(message));
                    Request::Password { user, password: password.unwrap_or_default() }
                }
                sys::SSH_AUTH_METHOD_INTERACTIVE => {
                    if sys::ssh_message_auth_kbdint_is_response(message) == 0 {
                        return Request::Interactive { user };
                    }
                    let is_single = sys::ssh_userauth_kbdint_getnanswers(session) == 1;
                    let answer = is_single.then(|| sys::ssh_userauth_kbdint_getanswer(session, 0));
                    let answer = answer.and_then(|answer| borrowed(answer));
                    answer.map_or(Request::OtherLogin, Request::InteractiveAnswer)
                }
                sys::SSH_AUTH_METHOD_PUBLICKEY => {
                    let state = sys::ssh_message_auth_publickey_state(message);
                    let is_proven = state == ssh_publickey_state_e::SSH_PUBLICKEY_STATE_VALID;
                    let is_probe = state == ssh_publickey_state_e::SSH_PUBLICKEY_STATE_NONE;
                    match public_base64(sys::ssh_message_auth_pubkey(message)) {
                        Some(key) if is_proven || is_probe => {
                            Request::PublicKey { user, key, is_proven }
                        }
                        _ => Request::OtherLogin,
                    }
                }
                _ => Request::OtherLogin,
            }
        }
    }
}
