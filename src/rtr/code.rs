use std::fmt;

use super::Version;

/// The code of an Error Report. A peer may send one that we do not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u16);

const NAMES: [&str; 14] = [
    "Corrupt Data",
    "Internal Error",
    "No Data Available",
    "Invalid Request",
    "Unsupported Protocol Version",
    "Unsupported PDU Type",
    "Withdrawal of Unknown Record",
    "Duplicate Announcement Received",
    "Unexpected Protocol Version",
    "ASPA Provider List Error",
    "Transport Failure",
    "Ordering Error",
    "Cache Restart",
    "Cache Shutdown",
];

impl ErrorCode {
    pub const CORRUPT_DATA: Self = Self(0);
    pub const INTERNAL: Self = Self(1);
    pub const NO_DATA: Self = Self(2);
    pub const INVALID_REQUEST: Self = Self(3);
    pub const UNSUPPORTED_VERSION: Self = Self(4);
    pub const UNSUPPORTED_PDU: Self = Self(5);
    pub const UNKNOWN_RECORD: Self = Self(6);
    pub const DUPLICATE: Self = Self(7);
    pub const UNEXPECTED_VERSION: Self = Self(8);
    pub const ASPA_PROVIDERS: Self = Self(9);
    pub const TRANSPORT_FAILURE: Self = Self(10);
    pub const CACHE_RESTART: Self = Self(12);
    pub const CACHE_SHUTDOWN: Self = Self(13);

    pub fn is_fatal(self, version: Version) -> bool {
        match self {
            Self::NO_DATA => false,
            Self::UNSUPPORTED_VERSION | Self::CACHE_RESTART => version < Version::V2,
            _ => true,
        }
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "error {} ({})", self.0, NAMES.get(usize::from(self.0)).unwrap_or(&"unknown"))
    }
}
