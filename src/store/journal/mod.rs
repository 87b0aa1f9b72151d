//! The journal: one file that holds a checkpoint of all sources and views, and then each change.

mod entry;
pub(super) mod frame;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Write};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use super::draft::{self, Draft};
use super::stamp::Stamp;
use super::{OpenError, StateDir, migration};
use crate::payload::{Now, Packed};
use crate::view::{Provenance, Settings, SourceId, State};
use entry::Ending;
pub use entry::{Contents, encode, read};
pub use frame::HEADER;

/// A new checkpoint is due once the entries exceed a third of the last one, and this many bytes.
/// Checkpoints then cost at most three times what the entries do, and a start has little to replay.
const MIN_ENTRIES_LEN: u64 = 256 << 10;
/// A journal that cannot be read in this many more tries counts as damaged.
const READ_RETRIES: usize = 4;
const READ_PAUSE: Duration = Duration::from_millis(500);

/// The journal, for the one process that writes it.
pub struct Journal {
    path: PathBuf,
    /// Absent when the next write must be a checkpoint.
    file: Option<Appendable>,
    durable: State,
    /// Whether a state has been skipped because it could not be written.
    has_skipped: bool,
    /// Files of an earlier format, to remove once the journal holds what they do.
    migrated: Vec<PathBuf>,
}

/// The file, as it was left by the last write.
struct Appendable {
    file: File,
    stamp: Stamp,
    len: u64,
    checkpoint_len: u64,
}

impl Appendable {
    fn new(file: File, checkpoint_len: u64) -> io::Result<Appendable> {
        Ok(Appendable {
            stamp: Stamp::of(&file)?,
            len: file.metadata()?.len(),
            file,
            checkpoint_len,
        })
    }

    fn room(&self) -> u64 {
        let most = self.checkpoint_len + (self.checkpoint_len / 3).max(MIN_ENTRIES_LEN);
        most.saturating_sub(self.len)
    }

    fn append(&mut self, frame: &frame::Frame) -> io::Result<()> {
        frame.write(&self.file)?;
        // A sync can take long, and what others do to the file meanwhile must not pass for ours.
        self.stamp = Stamp::of(&self.file)?;
        self.file.sync_data()?;
        self.len += frame.len();
        Ok(())
    }

    /// Takes back a failed append.
    fn rewind(&mut self) -> io::Result<()> {
        self.file.set_len(self.len)?;
        self.stamp = Stamp::of(&self.file)?;
        Ok(())
    }
}

/// A journal counts as missing if an earlier release has run since it was written.
fn read_file(dir: &StateDir, now: Now) -> Result<(File, Contents), OpenError> {
    let file = File::open(dir.journal()).map_err(OpenError::of_open)?;
    let meta = file.metadata().map_err(OpenError::Io)?;
    if migration::last_written(dir) > meta.modified().ok() {
        return Err(OpenError::Missing);
    }
    let contents = read(BufReader::new(&file), meta.len(), now)?;
    Ok((file, contents))
}

/// What is stored, for a process that only looks. What cannot be read counts as nothing.
pub fn peek(dir: &StateDir, settings: &Settings, now: Now) -> State {
    match read_file(dir, now) {
        Ok((_, contents)) => contents.state,
        Err(OpenError::Missing) => migration::read(dir, settings, now).state,
        Err(_) => State::default(),
    }
}

impl Journal {
    /// Opens the journal, or else the files of an earlier format for the views and sources in
    /// `settings`. Also says which it was.
    pub fn open(
        dir: &StateDir,
        settings: &Settings,
        now: Now,
    ) -> io::Result<(Journal, Provenance)> {
        let path = dir.journal();
        let mut journal = Journal {
            path: path.clone(),
            file: None,
            durable: State::default(),
            has_skipped: false,
            migrated: Vec::new(),
        };
        let mut outcome = read_file(dir, now);
        for _ in 0..READ_RETRIES {
            let Err(OpenError::Io(error)) = &outcome else { break };
            log::warn!("cannot read {}: {error}; trying again", path.display());
            thread::sleep(READ_PAUSE);
            outcome = read_file(dir, now);
        }
        match outcome {
            Ok((file, Contents { state, checkpoint_len, ending, is_of_format_1 })) => {
                // Its writer may have died before the last entry was durable.
                let synced = file.sync_data().and_then(|()| draft::sync_entry(&path));
                synced.or_else(ignore_read_only)?;
                if ending == Ending::Damaged {
                    log::error!("{} is damaged; its newest entries are lost", path.display());
                }
                let file = File::options().append(true).open(&path).ok();
                let file = file.filter(|_| ending == Ending::Nothing && !is_of_format_1);
                journal.file =
                    file.map(|file| Appendable::new(file, checkpoint_len)).transpose()?;
                journal.durable = state;
                let is_damaged = ending == Ending::Damaged;
                return Ok((
                    journal,
                    if is_damaged { Provenance::DamagedJournal } else { Provenance::Journal },
                ));
            }
            Err(OpenError::Io(error)) => draft::set_aside(&path, &error.to_string()),
            Err(OpenError::Damaged(cause)) => draft::set_aside(&path, &cause),
            Err(OpenError::Missing) => {
                let old = migration::read(dir, settings, now);
                old.damaged.iter().for_each(|(path, cause)| draft::set_aside(path, cause));
                journal.durable = old.state;
                journal.migrated = old.files;
            }
        }
        Ok((journal, Provenance::EarlierRelease))
    }

    /// The newest state that a restart would find.
    pub fn durable(&self) -> &State {
        &self.durable
    }

    /// Makes `state` durable. `changes` are those since the last call.
    pub fn write(&mut self, state: &State, changes: &BTreeMap<SourceId, Packed>) -> io::Result<()> {
        self.has_skipped |= self.close_if_changed();
        let is_written = *state == self.durable && !self.has_skipped && self.migrated.is_empty();
        if is_written {
            return Ok(());
        }
        let no_changes = BTreeMap::new();
        let changes = if self.has_skipped { &no_changes } else { changes };
        self.has_skipped = true;
        self.append(state, changes)?;
        self.has_skipped = false;
        self.durable = state.clone();
        migration::remove(std::mem::take(&mut self.migrated));
        Ok(())
    }

    fn append(&mut self, state: &State, changes: &BTreeMap<SourceId, Packed>) -> io::Result<()> {
        let Some(file) = &mut self.file else { return self.checkpoint(state) };
        let frame = encode(&self.durable, state, changes)?;
        // As after a first load.
        if frame.len() > file.checkpoint_len.max(MIN_ENTRIES_LEN) {
            return self.checkpoint(state);
        }
        let appended = file.append(&frame);
        if appended.is_err() && file.rewind().is_err() {
            self.file = None;
        }
        appended?;
        if self.close_if_changed() {
            return self.checkpoint(state);
        }
        Ok(())
    }

    /// Says whether another process has changed the file.
    fn close_if_changed(&mut self) -> bool {
        let changed = self.file.take_if(|file| Stamp::at(&self.path) != Some(file.stamp));
        if changed.is_some() {
            log::error!("{} was changed from outside; writing it anew", self.path.display());
        }
        changed.is_some()
    }

    /// Writes a checkpoint if one is due. Call it when routers are not waiting.
    pub fn compact(&mut self) -> io::Result<()> {
        match &self.file {
            Some(file) if file.room() == 0 => self.checkpoint(&self.durable.clone()),
            _ => Ok(()),
        }
    }

    fn checkpoint(&mut self, state: &State) -> io::Result<()> {
        let frame = encode(&State::default(), state, &BTreeMap::new())?;
        let mut draft = Draft::create(&self.path, 0o640)?;
        draft.file.write_all(HEADER)?;
        frame.write(&draft.file)?;
        let file = Appendable::new(draft.file.try_clone()?, HEADER.len() as u64 + frame.len())?;
        // From here on it is not known which file the name stands for, unless all goes well.
        let replaced = self.file.take();
        draft.commit()?;
        self.file = Some(file);
        drop(replaced);
        Ok(())
    }
}

/// A file system that takes no writes has none outstanding.
fn ignore_read_only(error: io::Error) -> io::Result<()> {
    match error.kind() {
        ErrorKind::ReadOnlyFilesystem | ErrorKind::InvalidInput => Ok(()),
        _ => Err(error),
    }
}
