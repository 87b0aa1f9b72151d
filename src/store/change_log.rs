//! The file of a view's long history: `magic (12) | format (4)`, and then a frame for each serial,
//! as in the journal. A frame's first part is a [`Head`] in JSON. For each of its causes, the added
//! and the removed records follow as PDUs, and then those of the sources, if they differ.
//!
//! What a crash loses of it is made again from the journal. The journal lacks the changes that SLURM
//! has hidden, so only an entry with such changes is synced.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::draft::{self, Draft};
use super::journal::frame::{Frame, Next, Reader};
use super::pdus;
use super::stamp::Stamp;
use crate::payload::{Diff, Record, Timestamp};
use crate::view::changes::{LogEntry, RecordCause, Version};

pub const HEADER: &[u8; 16] = b"vrpd changes\0\0\0\x01";

/// The part of an entry that is not records.
#[derive(Serialize, Deserialize)]
struct Head {
    #[serde(flatten)]
    version: Version,
    causes: Option<Vec<RecordCause>>,
}

/// The file, for the one thread that writes it.
pub struct ChangeLogFile {
    path: PathBuf,
    file: File,
    stamp: Stamp,
    /// Each entry, with the offset of its end.
    index: Vec<(Version, u64)>,
}

fn encode(entry: &LogEntry) -> io::Result<Frame<'static>> {
    let causes = entry
        .changes
        .as_ref()
        .map(|groups| groups.iter().map(|(cause, _)| cause.clone()).collect());
    let head = serde_json::to_vec(&Head { version: entry.version, causes })?;
    let diffs = entry.changes.iter().flatten().map(|(_, diff)| diff).chain(&entry.before_rules);
    let tables = diffs.flat_map(|diff| [&diff.added, &diff.removed]);
    Ok(Frame(
        [head].into_iter().chain(tables.map(pdus::write_announcements)).map(Cow::from).collect(),
    ))
}

/// Gives each whole frame, with the offset of its end. Says whether damage follows the last.
fn scan(
    mut file: impl Read,
    len: u64,
    mut visit: impl FnMut(Head, &[Vec<u8>], u64) -> Result<()>,
) -> Result<bool> {
    let mut header = [0; HEADER.len()];
    file.read_exact(&mut header).context("it is cut short")?;
    ensure!(header == *HEADER, "it does not start as a history of format 1 does");
    let mut reader = Reader::new(
        BufReader::with_capacity(1 << 16, file),
        len.saturating_sub(HEADER.len() as u64),
    );
    loop {
        match reader.next()? {
            Next::Frame(parts) => {
                let (head, records) = parts.split_first().context("an entry is empty")?;
                visit(serde_json::from_slice(head)?, records, len - reader.left)?;
            }
            Next::End | Next::Cut => return Ok(false),
            Next::Damaged => return Ok(true),
        }
    }
}

/// All entries, with only the records that are wanted. Any thread may do this at any time.
pub fn read(path: &Path, is_wanted: &dyn Fn(&Record) -> bool) -> Result<Vec<LogEntry>> {
    let file = File::open(path)?;
    decode(&file, file.metadata()?.len(), is_wanted)
}

pub fn decode(
    input: impl Read,
    len: u64,
    is_wanted: &dyn Fn(&Record) -> bool,
) -> Result<Vec<LogEntry>> {
    let mut entries = Vec::new();
    scan(input, len, |Head { version, causes }, parts, _| {
        let table = |bytes: &[u8]| pdus::read_wanted(bytes, is_wanted);
        let diff = |[added, removed]: &[Vec<u8>; 2]| {
            anyhow::Ok(Diff { added: table(added)?, removed: table(removed)? })
        };
        let mut diffs =
            parts.as_chunks().0.iter().map(diff).collect::<Result<Vec<_>>>()?.into_iter();
        let changes = causes.map(|causes| {
            causes.into_iter().zip(&mut diffs).filter(|(_, diff)| !diff.is_empty()).collect()
        });
        entries.push(LogEntry { version, changes, before_rules: diffs.next() });
        Ok(())
    })?;
    Ok(entries)
}

impl ChangeLogFile {
    /// A damaged file is set aside, and its entries before the damage are kept.
    pub fn open(path: &Path) -> io::Result<ChangeLogFile> {
        let mut index = Vec::new();
        let old = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            opened => Some(opened?),
        };
        let mut is_whole = false;
        if let Some(file) = &old {
            let scanned = scan(file, file.metadata()?.len(), |head, _, end| {
                index.push((head.version, end));
                Ok(())
            });
            match scanned {
                Ok(false) => is_whole = true,
                Ok(true) => draft::set_aside(path, "a checksum is wrong"),
                Err(error) => draft::set_aside(path, &format!("{error:#}")),
            }
        }
        let len = index.last().map_or(HEADER.len() as u64, |(_, end)| *end);
        if !is_whole {
            rewrite(path, None, old.as_ref(), HEADER.len() as u64..len)?;
        }
        let file = File::options().read(true).append(true).open(path)?;
        file.set_len(len)?;
        Ok(ChangeLogFile { path: path.into(), stamp: Stamp::of(&file)?, file, index })
    }

    pub fn newest(&self) -> Option<Version> {
        self.index.last().map(|(version, _)| *version)
    }

    pub fn is_changed_from_outside(&self) -> bool {
        Stamp::at(&self.path) != Some(self.stamp)
    }

    fn len(&self) -> u64 {
        self.index.last().map_or(HEADER.len() as u64, |(_, end)| *end)
    }

    /// After a failure the file must be opened anew.
    pub fn append(&mut self, entry: &LogEntry) -> io::Result<()> {
        let frame = encode(entry)?;
        frame.write(&self.file)?;
        self.index.push((entry.version, self.len() + frame.len()));
        self.stamp = Stamp::of(&self.file)?;
        if entry.before_rules.is_some() {
            self.file.sync_data()?;
        }
        Ok(())
    }

    /// Drops the changes from before `oldest`. Of a file above `max_bytes` it drops as many as it
    /// takes to free a quarter of that, so that this is rarely needed.
    pub fn prune(&mut self, oldest: Timestamp, max_bytes: u64) -> io::Result<()> {
        let len = self.len();
        let room = if len > max_bytes { max_bytes / 4 * 3 } else { len };
        let too_old = self.index.iter().take_while(|(version, _)| version.time < oldest).count();
        let too_large = self.index.iter().take_while(|(_, end)| len - end > room).count();
        let last_dropped = too_old.saturating_sub(1).max(too_large);
        let Some(&(version, end)) = self.index.get(last_dropped).filter(|_| last_dropped > 0)
        else {
            return Ok(());
        };
        rewrite(&self.path, Some(LogEntry::first(version)), Some(&self.file), end..len)?;
        *self = ChangeLogFile::open(&self.path)?;
        Ok(())
    }
}

/// Replaces the file by one with the entry `first`, and then some bytes of `old`.
fn rewrite(
    path: &Path,
    first: Option<LogEntry>,
    old: Option<&File>,
    kept: std::ops::Range<u64>,
) -> io::Result<()> {
    let mut draft = Draft::create(path, 0o640)?;
    draft.file.write_all(HEADER)?;
    if let Some(first) = first {
        encode(&first)?.write(&draft.file)?;
    }
    if let Some(mut old) = old {
        old.seek(SeekFrom::Start(kept.start))?;
        let mut rest = old.take(kept.end - kept.start);
        let mut buffer = vec![0; 1 << 16];
        // `io::copy` would use system calls that a worker may not make.
        while let len @ 1.. = rest.read(&mut buffer)? {
            draft.file.write_all(&buffer[..len])?;
        }
    }
    draft.commit()
}

/// For a view that keeps no history.
pub fn remove(path: &Path) {
    let _ = fs::remove_file(path);
}
