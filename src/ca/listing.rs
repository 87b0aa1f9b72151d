//! The files of a publication.

use std::collections::BTreeMap;

use bytes::Bytes;
use rpki::rrdp::Hash;
use serde::{Deserialize, Serialize};

use crate::payload::Timestamp;

/// Both are keyed by the path below the rsync URI.
pub type Files = BTreeMap<String, Bytes>;
pub type Listing = BTreeMap<String, Listed>;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listed {
    pub hash: Hash,
    /// Becomes the file's time, by which rsync tells what has changed.
    pub since: Timestamp,
}
