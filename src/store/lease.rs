//! How long an upstream cache's snapshot may be used, and where in that cache's history to resume.
//! It changes at every End of Data, so it is a small file of its own.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::file::{Format, Verified, Writer};
use crate::payload::Timestamp;
use crate::rtr::router::Position;

const FORMAT: Format = Format { magic: b"vrpd lease\0\0", version: 1 };

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub position: Position,
    /// Of the snapshot that holds the table at `position`.
    pub revision: String,
    pub synced: Timestamp,
    pub expires: Timestamp,
}

impl Lease {
    pub fn read(path: &Path) -> Option<Lease> {
        Verified::open(path, &FORMAT).ok().map(|file| file.metadata)
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        Writer::create(path, &FORMAT)?.commit(self).map(drop)
    }
}
