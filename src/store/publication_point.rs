//! The last good state of a publication point: its files, and what validation made of them.

use std::io;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::container::{self, Format, Verified};
use super::writer::Writer;

const FORMAT: Format = Format { magic: b"vrpd publica", version: 1 };

#[derive(Serialize, Deserialize)]
struct Metadata<T> {
    lengths: Vec<usize>,
    about: T,
}

pub struct StoredPublicationPoint<T> {
    file: Verified<Metadata<T>>,
    ranges: Vec<Range<usize>>,
}

impl<T: Serialize + DeserializeOwned> StoredPublicationPoint<T> {
    /// A damaged file counts as none, and is replaced when the point is next good.
    pub fn open(path: &Path) -> Option<Self> {
        let (file, mut end) =
            (Verified::<Metadata<T>>::open(path, &FORMAT).ok()?, container::HEADER_LEN);
        let range = |&len: &usize| {
            let start = end;
            end = start.checked_add(len).filter(|&end| end <= file.bytes().len())?;
            Some(start..end)
        };
        Some(StoredPublicationPoint {
            ranges: file.metadata.lengths.iter().map(range).collect::<Option<_>>()?,
            file,
        })
    }

    pub fn about(&self) -> &T {
        &self.file.metadata.about
    }

    pub fn get(&self, at: usize) -> Option<&[u8]> {
        self.ranges.get(at).map(|range| &self.file.bytes()[range.clone()])
    }

    /// Without fsync: there are tens of thousands, and one that a crash tears is only fetched
    /// again. Gives the length of the file.
    pub fn write<'a>(
        path: &Path,
        files: impl Iterator<Item = &'a [u8]>,
        about: &T,
    ) -> io::Result<u64> {
        let (mut out, mut lengths) = (Writer::create(path, &FORMAT)?, Vec::new());
        for file in files {
            lengths.push(file.len());
            out.append(|out| out.extend_from_slice(file))?;
        }
        out.commit_lazily(&Metadata { lengths, about })
    }
}
