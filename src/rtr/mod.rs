//! The RPKI-to-Router protocol (RFC 6810, RFC 8210 and its successor), free of I/O and clocks.

pub mod cache;
mod code;
pub mod pdu;
mod types;

pub use code::ErrorCode;
pub use types::{Content, Serial, SessionId, SessionIds, Timers, Version};
