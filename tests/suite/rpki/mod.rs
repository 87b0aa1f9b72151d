//! The relying party and the local authority.

mod ca;
mod corpus;
mod differential;
mod differential_rrdp;
mod walk;

use std::fs;
use std::path::{Path, PathBuf};

/// The first three columns, sorted.
fn vrps(csv: &str) -> Vec<Vec<&str>> {
    let mut rows: Vec<Vec<_>> =
        csv.lines().skip(1).map(|line| line.split(',').take(3).collect()).collect();
    rows.sort();
    rows
}

/// At any depth.
fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}
