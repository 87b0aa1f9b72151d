//! What vrpd keeps on disk.

#[cfg(feature = "rpki")]
pub mod archive;
pub mod change_log;
mod container;
mod dir;
mod draft;
pub mod journal;
pub mod migration;
mod pdus;
#[cfg(feature = "rpki")]
pub mod publication_point;
mod stamp;
pub mod table_copy;
#[cfg(feature = "rpki")]
mod writer;

pub use container::OpenError;
#[cfg(feature = "rpki")]
pub use dir::create_dir;
pub use dir::{StateDir, is_unwritable};
pub use draft::replace;
#[cfg(feature = "rpki")]
pub use draft::sync_entry;
