//! A view's last good SLURM set, kept as the text of its files.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::file::{Format, Verified, Writer};
use crate::config::Location;

const FORMAT: Format = Format { magic: b"vrpd excepti", version: 1 };

/// The name and text of each file.
pub type Texts = Vec<(String, String)>;

#[derive(Serialize, Deserialize)]
struct Metadata {
    locations: Vec<String>,
    files: Texts,
}

/// The set that was last read from these very locations.
pub fn read(path: &Path, locations: &[Location]) -> Option<Texts> {
    let saved = Verified::<Metadata>::open(path, &FORMAT).ok()?.metadata;
    (saved.locations == shown(locations)).then_some(saved.files)
}

pub fn write(path: &Path, locations: &[Location], files: &Texts) -> io::Result<()> {
    Writer::create(path, &FORMAT)?
        .commit(&Metadata { locations: shown(locations), files: files.clone() })
        .map(drop)
}

fn shown(locations: &[Location]) -> Vec<String> {
    locations.iter().map(Location::to_string).collect()
}
