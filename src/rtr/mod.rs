//! The RPKI-to-Router protocol (RFC 6810, RFC 8210 and its successor), free of I/O and clocks.

pub mod blob;
pub mod cache;
mod code;
mod dialect;
pub mod pdu;
pub mod router;
mod session_ids;
mod types;

pub use code::ErrorCode;
pub use dialect::Dialect;
pub use session_ids::SessionIds;
pub use types::{Content, Serial, SessionId, Timers, Version};
