//! Writing records out, one file per format.

mod bird;
pub(super) mod ccr;
pub mod changes;
mod csv;
mod ios;
mod json;
mod junos;
mod openbgpd;
mod origins;
mod rpsl;
mod slurm;

pub use bird::bird;
pub use ccr::Ccr;
pub use csv::csv;
pub use ios::ios;
pub use json::json;
pub use junos::junos;
pub use openbgpd::openbgpd;
pub use rpsl::rpsl;
pub use slurm::slurm;

use crate::payload::{Dataset, Entry};

/// Each record once, as its entry that expires last.
fn distinct<T: PartialEq>(entries: &[Entry<T>]) -> impl Iterator<Item = &Entry<T>> {
    let twins = entries.chunk_by(|a, b| a.record == b.record);
    twins.filter_map(|twins| twins.iter().max_by_key(|entry| entry.expires))
}

/// The names of the trust anchors, which are the only free text in a dataset. Each starts with a
/// letter, a digit or `_`, and all but letters, digits and the `allowed` characters have become
/// `_`.
fn plain_anchors(data: &Dataset, allowed: &str) -> Vec<String> {
    let plain = |(at, c): (usize, char)| {
        if c.is_ascii_alphanumeric() || (at > 0 && allowed.contains(c)) { c } else { '_' }
    };
    data.anchors.iter().map(|name| name.chars().enumerate().map(plain).collect()).collect()
}
