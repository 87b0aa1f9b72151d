//! The vocabulary of the data: records, what a source holds, and what routers are given.

mod annotate;
pub mod as_path;
mod asn;
mod aspa;
mod clock;
mod dataset;
mod digest;
mod key;
mod packed;
mod records;
mod route;
mod table;
mod time;
pub mod validation;
mod validity;
mod vrp;

pub use asn::Asn;
pub use aspa::Aspa;
pub use clock::{Moment, Now};
pub use dataset::{Anchor, Dataset, Entry, Skipped};
pub use digest::Digest;
pub use key::{RouterKey, Ski};
pub use packed::{Kind, Packed};
pub use records::Records;
pub use route::{Announcement, RouteOrigin};
pub use table::{Counts, Diff, Table};
pub use time::Timestamp;
pub use validity::{Fit, Validity};
pub use vrp::{Vrp, parse_prefix, parse_prefix_or_address};

#[cfg(test)]
pub mod strategies;

/// Why some values do not make a record that routers would take.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("not an AS number")]
    Asn,
    #[error("not a prefix")]
    Prefix,
    #[error("the prefix has host bits set")]
    HostBits,
    #[error("max length {max} is not between {len} and {width}")]
    MaxLength { max: u8, len: u8, width: u8 },
    #[error("the SKI has {0} bytes, not 20")]
    SkiLength(usize),
    #[error("the router key has {0} bytes, not the 91 of a P-256 key")]
    KeyLength(usize),
    #[error("the ASPA has no provider")]
    NoProvider,
    #[error("the ASPA has {0} providers, more than the {max} that a PDU holds", max = Aspa::MAX_PROVIDERS)]
    TooManyProviders(usize),
}

/// One record of any kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Record {
    Vrp(Vrp),
    Key(RouterKey),
    Aspa(Aspa),
}

impl Record {
    /// Roughly the memory that it takes, in units of one VRP's.
    pub fn weight(&self) -> usize {
        match self {
            Record::Vrp(_) => 1,
            Record::Key(_) => RouterKey::WEIGHT,
            Record::Aspa(aspa) => aspa.weight(),
        }
    }
}
