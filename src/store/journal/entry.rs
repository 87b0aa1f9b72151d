//! An entry of the journal: how one [`State`] differs from the one before.
//!
//! It is one frame. The first part is an [`Entry`] in JSON. Then come the [`Packed`] lists of each
//! source in `records`, and for each view's new steps the added and the removed records, as PDUs.
//! A checkpoint is the entry that starts from nothing.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::frame::{Frame, HEADER, HEADER_1, Next, Reader};
use crate::payload::{Diff, Moment, Now, Packed, Records};
use crate::slurm::Strictness;
use crate::store::{OpenError, pdus};
use crate::view::{History, SlurmSet, SourceId, State, Step, Texts};

/// The small parts of the state in full, and a list of the large ones that have changed.
#[derive(Serialize, Deserialize)]
struct Entry {
    state: State,
    records: BTreeMap<SourceId, Form>,
    /// The text of each SLURM set that is new, by view.
    slurm: BTreeMap<String, Vec<(String, Texts)>>,
    histories: BTreeMap<String, NewSteps>,
}

/// How a source's records are given.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Form {
    /// Two lists: the base and the overlay.
    Whole,
    /// One list.
    Change,
}

/// How a view's history has changed.
#[derive(Serialize, Deserialize)]
struct NewSteps {
    /// The oldest first.
    steps: Vec<Step>,
    /// How many steps there are now, these included.
    retained: usize,
}

/// `changes` spares the work of finding how a source's records differ, where that is known.
pub fn encode<'a>(
    old: &State,
    new: &'a State,
    changes: &BTreeMap<SourceId, Packed>,
) -> io::Result<Frame<'a>> {
    let (records, slurm, histories) = Default::default();
    let mut entry = Entry { state: new.clone(), records, slurm, histories };
    let mut parts = vec![Cow::default()];
    for (id, source) in &new.sources {
        let Some(records) = source.data.as_ref().map(|data| &data.records) else { continue };
        match old.sources.get(id).and_then(|source| source.data.as_ref()) {
            Some(old) if old.records == *records => {}
            Some(old) => {
                let change = changes.get(id).cloned();
                let change = change.unwrap_or_else(|| old.records.change_to(records));
                entry.records.insert(*id, Form::Change);
                parts.push(change.bytes().to_vec().into());
            }
            None => {
                entry.records.insert(*id, Form::Whole);
                parts.extend(records.layers().map(|layer| layer.bytes().into()));
            }
        }
    }
    for (name, view) in &new.views {
        let old_slurm = old.views.get(name).and_then(|view| view.slurm.as_ref());
        if let Some(set) = view.slurm.as_ref().filter(|&set| Some(set) != old_slurm) {
            entry.slurm.insert(name.clone(), set.locations.clone());
        }
        let Some(published) = &view.published else { continue };
        let old_newest = old.published(name).and_then(|old| old.history.steps().next());
        let new_steps = published.history.steps().take_while(|&step| Some(step) != old_newest);
        let mut steps = Vec::new();
        for step in new_steps.collect::<Vec<_>>().into_iter().rev() {
            let Step { from, time, causes, diff } = &**step;
            steps.push(Step {
                from: *from,
                time: *time,
                causes: causes.clone(),
                diff: Diff::default(),
            });
            parts.push(pdus::write_announcements(&diff.added).into());
            parts.push(pdus::write_announcements(&diff.removed).into());
        }
        let retained = published.history.steps().len();
        entry.histories.insert(name.clone(), NewSteps { steps, retained });
    }
    parts[0] = serde_json::to_vec(&entry)?.into();
    Ok(Frame(parts))
}

/// What a journal holds.
pub struct Contents {
    pub state: State,
    pub checkpoint_len: u64,
    pub ending: Ending,
    /// Nothing may be appended to it.
    pub is_of_format_1: bool,
}

/// What follows the last whole entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Nothing,
    /// An entry whose writer died, and of which no router has heard.
    Cut,
    /// Entries that routers may have heard of are lost.
    Damaged,
}

/// Reads a whole journal of `len` bytes. Its moments become ones of an earlier run.
pub fn read(mut input: impl Read, len: u64, now: Now) -> Result<Contents, OpenError> {
    let mut header = [0; HEADER.len()];
    let frames_len = len.checked_sub(header.len() as u64);
    let frames_len = frames_len.ok_or_else(|| OpenError::damaged("it is cut short"))?;
    input.read_exact(&mut header).map_err(OpenError::Io)?;
    let is_of_format_1 = header == *HEADER_1;
    if header != *HEADER && !is_of_format_1 {
        return Err(OpenError::damaged("it does not start as a journal of format 1 or 2 does"));
    }
    let mut reader = Reader::new(input, frames_len);
    let mut replay = Replay::default();
    let mut checkpoint_len = None;
    let ending = loop {
        match reader.next().map_err(OpenError::Io)? {
            Next::Frame(parts) => replay.apply(parts, now).map_err(OpenError::damaged)?,
            Next::End => break Ending::Nothing,
            Next::Cut => break Ending::Cut,
            Next::Damaged => break Ending::Damaged,
        }
        checkpoint_len.get_or_insert(len - reader.left);
    };
    let checkpoint_len = checkpoint_len.ok_or_else(|| match ending {
        Ending::Damaged => OpenError::damaged("its checksum is wrong"),
        _ => OpenError::damaged("it is cut short"),
    })?;
    let state = replay.finish(now).map_err(OpenError::damaged)?;
    Ok(Contents { state, checkpoint_len, ending, is_of_format_1 })
}

/// The entries so far. Changes are collected and applied together, which takes one pass.
#[derive(Default)]
struct Replay {
    state: State,
    records: BTreeMap<SourceId, (Records, Vec<Packed>)>,
    slurm: BTreeMap<String, Vec<(String, Texts)>>,
    histories: BTreeMap<String, History>,
}

impl Replay {
    fn apply(&mut self, parts: Vec<Vec<u8>>, now: Now) -> Result<()> {
        let mut parts = parts.into_iter();
        let mut part = || parts.next().context("an entry lacks a part");
        let entry: Entry = serde_json::from_slice(&part()?)?;
        for (id, form) in entry.records {
            let first = Packed::from_bytes(part()?)?;
            match form {
                Form::Whole => {
                    let records = Records::from_layers([first, Packed::from_bytes(part()?)?]);
                    self.records.insert(id, (records, Vec::new()));
                }
                Form::Change => {
                    self.records.get_mut(&id).context("a change has no base")?.1.push(first)
                }
            }
        }
        for (name, NewSteps { steps, retained }) in entry.histories {
            let history = self.histories.entry(name).or_default();
            for step in steps {
                let added = pdus::read_announcements(&part()?)?;
                let removed = pdus::read_announcements(&part()?)?;
                let time = Moment::restored(step.time.wall, now);
                history.push(Step { time, diff: Diff { added, removed }, ..step });
            }
            history.truncate(retained);
        }
        self.state = entry.state;
        self.slurm.extend(entry.slurm);
        self.slurm.retain(|name, _| self.state.views.contains_key(name));
        self.records.retain(|id, _| self.state.sources.contains_key(id));
        Ok(())
    }

    fn finish(mut self, now: Now) -> Result<State> {
        for (id, source) in &mut self.state.sources {
            let Some(data) = &mut source.data else { continue };
            let (records, changes) =
                self.records.remove(id).context("a source lacks its records")?;
            data.records = records.with(&changes);
        }
        for (name, view) in &mut self.state.views {
            let parse = |locations| SlurmSet::parse(locations, Strictness::Lenient).map(Arc::new);
            view.slurm = self.slurm.remove(name).map(parse).transpose()?;
            view.combine_rules();
            if let Some(published) = &mut view.published {
                published.history = self.histories.remove(name).unwrap_or_default();
            }
        }
        ensure!(
            self.state.sources.keys().all(|id| id.0 < u64::MAX / 2),
            "a source has no valid ID"
        );
        self.state.moments().for_each(|moment| *moment = Moment::restored(moment.wall, now));
        Ok(self.state)
    }
}
