//! A blocking HTTP client, for exports, SLURM files and RPKI repositories.

mod client;
mod proxy;
mod rules;
mod target;

pub use client::{Client, Download, Settings};
#[cfg(feature = "rpki")]
pub use rules::Rules;
