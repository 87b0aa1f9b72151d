//! The last good state of a publication point: its files, and what validation made of them.

use std::io;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::file::{self, Format, Verified, Writer};

const FORMAT: Format = Format { magic: b"vrpd publica", version: 1 };

#[derive(Serialize, Deserialize)]
struct Manifest<T> {
    lengths: Vec<usize>,
    about: T,
}

pub struct StoredPoint<T> {
    file: Verified<Manifest<T>>,
    ranges: Vec<Range<usize>>,
}

impl<T: Serialize + DeserializeOwned> StoredPoint<T> {
    /// A damaged file counts as none, and is replaced when the point is next good.
    pub fn open(path: &Path) -> Option<Self> {
        let (file, mut end) = (Verified::<Manifest<T>>::open(path, &FORMAT).ok()?, file::HEADER_LEN);
        let range = |&len: &usize| {
            let start = end;
            end = start.checked_add(len).filter(|&end| end <= file.bytes().len())?;
            Some(start..end)
        };
        Some(StoredPoint { ranges: file.manifest.lengths.iter().map(range).collect::<Option<_>>()?, file })
    }

    pub fn about(&self) -> &T {
        &self.file.manifest.about
    }

    pub fn get(&self, at: usize) -> Option<&[u8]> {
        self.ranges.get(at).map(|range| &self.file.bytes()[range.clone()])
    }

    /// Without fsync: there are tens of thousands, and one that a crash tears is only fetched again.
    pub fn write<'a>(path: &Path, files: impl Iterator<Item = &'a [u8]>, about: &T) -> io::Result<()> {
        let (mut out, mut lengths) = (Writer::create(path, &FORMAT)?, Vec::new());
        for file in files {
            lengths.push(file.len());
            out.append(|out| out.extend_from_slice(file))?;
        }
        out.commit_lazily(&Manifest { lengths, about })
    }
}
