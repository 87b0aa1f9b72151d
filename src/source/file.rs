//! A file that a validator renames into place or writes over.

use std::fs::{self, File, Metadata};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::watch::{Writer, WriterWatch, revision};
use super::{Fetched, Fetcher};
use crate::confine::opener;
use crate::payload::Timestamp;
use crate::view::Origin;
use crate::{format, sys};

/// How long a file must have rested, unless it shows by itself that it is whole.
const SETTLE: Duration = Duration::from_millis(500);

pub struct FileFetcher {
    path: PathBuf,
    options: format::Options,
    watch: WriterWatch,
    /// The revision last seen, if the file was there, and since when.
    seen: (Option<String>, Instant),
    is_read: bool,
    /// Whether this revision has had its one try before it settled.
    is_tried: bool,
}

impl FileFetcher {
    pub fn new(path: &Path, options: format::Options) -> Self {
        let watch = WriterWatch::new(path);
        FileFetcher {
            path: path.to_owned(),
            options,
            watch,
            seen: (None, Instant::now()),
            is_read: false,
            is_tried: false,
        }
    }

    fn observe(&mut self, revision: Option<String>) {
        if self.seen.0 != revision {
            self.seen = (revision, Instant::now());
            self.is_read = false;
            self.is_tried = false;
        }
    }

    fn read(&mut self, known: Option<&str>) -> Result<Fetched> {
        let file = opener::open(&self.path)?;
        let meta = file.metadata()?;
        ensure!(meta.is_file(), "not a regular file");
        let current = revision(&meta);
        self.observe(Some(current.clone()));
        if known == Some(&current) {
            return Ok(Fetched::Unchanged);
        }
        let writer = self.watch.writer();
        let has_rested =
            self.seen.1.elapsed() >= SETTLE || i64::from(Timestamp::now().0) - meta.ctime() > 2;
        let is_open = sys::has_writer(&file).unwrap_or(writer == Writer::Writing);
        let is_settled = !is_open && (has_rested || writer == Writer::MovedIntoPlace);
        if !is_settled
            && (std::mem::replace(&mut self.is_tried, true) || !ends_like_json(&file, &meta))
        {
            return Ok(Fetched::NotReady);
        }
        let read = format::read(&file, &self.options);
        // Renaming another file over this one changes its ctime and does no harm.
        let after = file.metadata()?;
        if (after.len(), after.modified()?) != (meta.len(), meta.modified()?)
            || (!is_settled && read.is_err())
        {
            return Ok(Fetched::NotReady);
        }
        let data = read?;
        let date = Some(data.generated.unwrap_or(meta.modified()?.into()));
        Ok(Fetched::New(
            Box::new(data),
            Origin { from: self.path.display().to_string(), date, revision: current },
        ))
    }
}

impl Fetcher for FileFetcher {
    fn is_due(&mut self) -> bool {
        self.watch.writer();
        self.observe(fs::metadata(&self.path).ok().map(|meta| revision(&meta)));
        !self.is_read
    }

    fn changes(&self) -> Option<BorrowedFd<'_>> {
        self.watch.events()
    }

    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched> {
        let fetched = self.read(known);
        self.is_read = !matches!(fetched, Ok(Fetched::NotReady));
        fetched.with_context(|| self.path.display().to_string())
    }
}

/// JSON that is cut does not parse, so it needs no time to settle. CSV cut at a line end does.
fn ends_like_json(file: &File, meta: &Metadata) -> bool {
    let edge = |offset| {
        let mut bytes = [0; 8];
        let len = file.read_at(&mut bytes, offset).unwrap_or(0);
        bytes[..len].trim_ascii().to_vec()
    };
    matches!(edge(0)[..], [b'{' | b'[', ..])
        && matches!(edge(meta.len().saturating_sub(8))[..], [.., b'}' | b']'])
}
