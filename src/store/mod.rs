//! What vrpd keeps on disk.

#[cfg(feature = "rpki")]
pub mod archive;
mod blob;
mod dir;
pub mod exceptions;
mod file;
pub mod generation;
pub mod lease;
#[cfg(feature = "rpki")]
pub mod publication_point;
pub mod snapshot;
mod stamp;

pub use dir::StateDir;
pub use file::{OpenError, replace, set_aside, sync_entry};
pub use stamp::Stamp;
