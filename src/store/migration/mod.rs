//! Taking over the state of a release that had no journal, with its session IDs, serials and
//! deltas.

pub mod files;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use itertools::Itertools;

use super::{OpenError, StateDir};
use crate::config::{DEFAULT_MAX_AGE, OnStale};
use crate::payload::{Dataset, Diff, Digest, Moment, Now, Table, Timestamp};
use crate::rtr::router::Position;
use crate::rtr::{Serial, SessionId, SessionIds, Timers, Version};
use crate::slurm::Strictness;
use crate::view::{
    Data, History, Lease, Origin, Published, Settings, SlurmSet, SourceId, SourceSettings, State,
    Step, StoredView, ViewSettings,
};
use files::Generation;

/// What the old files hold.
#[derive(Default)]
pub struct Migration {
    pub state: State,
    /// All that the state has been read from.
    pub files: Vec<PathBuf>,
    /// Each with the cause.
    pub damaged: Vec<(PathBuf, String)>,
}

/// Reads the files of the sources and views in `settings`, and changes nothing.
pub fn read(dir: &StateDir, settings: &Settings, now: Now) -> Migration {
    let mut migration = Migration::default();
    for source in &settings.sources {
        migration.read_source(dir, source, settings, now);
    }
    for view in &settings.views {
        migration.read_view(&dir.view(&view.name), view, now);
    }
    migration
}

/// When a release without a journal last stored a table here.
pub fn last_written(dir: &StateDir) -> Option<SystemTime> {
    let views = fs::read_dir(dir.views()).ok()?.flatten();
    views
        .filter_map(|view| fs::metadata(view.path().join("generation")).ok()?.modified().ok())
        .max()
}

/// Removes what has been migrated, and the directories that are then empty.
pub fn remove(files: Vec<PathBuf>) {
    for file in files {
        let _ = fs::remove_file(&file).or_else(|_| fs::remove_dir_all(&file));
        file.ancestors().skip(1).take(2).for_each(|dir| _ = fs::remove_dir(dir));
    }
}

impl Migration {
    fn open<T>(&mut self, path: PathBuf, read: fn(&Path) -> Result<T, OpenError>) -> Option<T> {
        match read(&path) {
            Ok(contents) => {
                self.files.push(path);
                return Some(contents);
            }
            Err(OpenError::Missing) => {}
            Err(error) => self.damaged.push((path, error.to_string())),
        }
        None
    }

    fn read_source(&mut self, dir: &StateDir, source: &SourceSettings, all: &Settings, now: Now) {
        let own = dir.source(&source.name);
        let is_renamed_from = |other: &PathBuf| {
            let is_free = all.sources.iter().all(|source| dir.source(&source.name) != *other);
            let snapshot = || files::snapshot(&other.join("snapshot"));
            is_free && snapshot().is_ok_and(|snapshot| snapshot.origin.from == source.from)
        };
        let others = fs::read_dir(dir.sources()).into_iter().flatten().flatten();
        let home = match own.join("snapshot").exists() {
            true => own,
            false => others.map(|entry| entry.path()).find(is_renamed_from).unwrap_or(own),
        };
        let Some(snapshot) = self.open(home.join("snapshot"), files::snapshot) else { return };
        let files::Origin { from, built, revision } = snapshot.origin;
        let old_lease = self.open(home.join("lease"), files::lease);
        let is_resumable = |lease: &files::Lease| lease.revision == revision && from == source.from;
        let old_lease = old_lease.filter(|lease| is_resumable(lease) || lease.expires.0 == 0);
        let date = Some(built).filter(|_| !source.is_upstream);
        let mut data = Data::new(snapshot.data, Origin { from, date, revision }, now);
        let received = old_lease.as_ref().map_or(built, |lease| lease.synced);
        data.metadata.received = Moment::restored(received, now);
        data.metadata.lease = source.is_upstream.then(|| lease(old_lease));
        self.state.add_source(source.clone(), Some(data));
    }

    fn read_view(&mut self, home: &Path, view: &ViewSettings, now: Now) {
        let slurm = self.open(home.join("exceptions"), files::exceptions);
        let slurm = match view.slurm.is_empty() {
            true => Some(SlurmSet::default()),
            false => slurm.and_then(|saved| slurm_set(saved, view)),
        };
        let stored = StoredView { slurm: slurm.map(Arc::new), ..StoredView::default() };
        self.state.views.insert(view.name.clone(), stored);
        let Some(generation) = self.open(home.join("generation"), files::generation) else {
            return;
        };
        self.files.push(home.join("exports"));
        let table = &generation.full.diff.added;
        let (in_use, cutoff) = match generation.has_table {
            true => self.find_inputs(&generation, view, now),
            false => (Vec::new(), now.wall),
        };
        for (_, source) in self.state.sources.iter_mut().filter(|(id, _)| in_use.contains(id)) {
            source.was_answering = true;
        }
        self.state.views.entry(view.name.clone()).or_default().published = Some(Published {
            replication: None,
            session_ids: SessionIds::starting_at(generation.session_ids),
            serial: generation.serial,
            created: generation.created,
            has_table: generation.has_table,
            counts: table.counts(),
            digest: Digest::of(table),
            in_use,
            cutoff,
            marks_irr: view.marks_irr,
            history: history(&generation, now),
        });
    }

    /// The sources and the time that make the generation's table. A generation does not name them.
    fn find_inputs(
        &mut self,
        generation: &Generation,
        view: &ViewSettings,
        now: Now,
    ) -> (Vec<SourceId>, Timestamp) {
        let table = &generation.full.diff.added;
        let sources = self.state.sources.iter();
        let listed = sources.filter(|(_, source)| view.sources.contains(&source.settings.name));
        let by_preference = listed.map(|(id, source)| (source.settings.preference, *id));
        let groups = by_preference.into_group_map().into_iter().sorted().map(|(_, group)| group);
        let groups = groups.chain(view.sources.is_empty().then(Vec::new));
        let makes_table = |(sources, cutoff): &(Vec<SourceId>, Timestamp)| {
            self.state.inputs(&view.name, sources, *cutoff, view.marks_irr).table() == *table
        };
        let found = groups.cartesian_product([generation.created, now.wall]).find(makes_table);
        found.unwrap_or_else(|| (self.adopt_table(generation, view, now), Timestamp(0)))
    }

    /// Where its snapshots are lost or newer, the table itself stands in, as a source that is no
    /// longer configured.
    fn adopt_table(
        &mut self,
        generation: &Generation,
        view: &ViewSettings,
        now: Now,
    ) -> Vec<SourceId> {
        let known = self.state.sources.values().filter(|source| source.settings.check_expiry);
        let known = known.filter_map(|source| source.data.as_ref());
        let known = known.map(|data| data.records.to_dataset(&data.metadata.anchors)).collect_vec();
        let (vrps, keys, aspas) = generation.full.diff.added.clone().into_parts();
        let (irr, rpki): (Vec<_>, Vec<_>) = vrps.into_iter().partition(|vrp| vrp.is_irr());
        let irr = irr.into_iter().map(|vrp| vrp.marked_irr(false)).collect();
        let parts =
            [(Table::new(rpki, keys, aspas), false), (Table::new(irr, vec![], vec![]), true)];
        let mut ids = Vec::new();
        for (table, is_irr) in
            parts.into_iter().filter(|(table, is_irr)| !is_irr || !table.is_empty())
        {
            let dataset: Dataset = table.annotate(&known, &Table::default());
            let name = format!("the stored table of view {}", view.name);
            let date = Some(generation.created);
            let origin = Origin { from: name.clone(), date, revision: String::new() };
            let data = Data::new(dataset, origin, now);
            ids.push(self.state.add_source(stand_in(name, is_irr), Some(data)));
        }
        // The saved rules stay unless they are newer than the table.
        let inputs = self.state.inputs(&view.name, &ids, Timestamp(0), view.marks_irr);
        if inputs.table() != generation.full.diff.added || inputs.slurm.hash == 0 {
            self.state.views.entry(view.name.clone()).or_default().slurm = Some(Default::default());
        }
        ids
    }
}

fn stand_in(name: String, is_irr: bool) -> SourceSettings {
    SourceSettings {
        from: name.clone(),
        name,
        identity: 0,
        is_upstream: false,
        is_irr,
        is_supplement: false,
        preference: 0,
        max_age: Some(DEFAULT_MAX_AGE),
        on_stale: OnStale::Withdraw,
        check_expiry: true,
        max_shrink: None,
        shrink_hold: DEFAULT_MAX_AGE,
        allow_empty: false,
        is_drop_in: false,
    }
}

/// Without its lease, a cache's data gets the default Expire interval and is loaded anew.
fn lease(old: Option<files::Lease>) -> Lease {
    let Some(old) = old else {
        let position = Position { version: Version::V0, session: SessionId(0), serial: Serial(0) };
        let expire = Timers::default().expire;
        return Lease { position, max_version: None, expire, is_flushed: false, reused: None };
    };
    Lease {
        reused: None,
        position: old.position,
        max_version: Some(old.position.version),
        expire: old.expires.0.saturating_sub(old.synced.0),
        is_flushed: old.expires.0 == 0,
    }
}

/// The old file does not say which location a file is from, but a file's name starts with that.
fn slurm_set(mut saved: files::Exceptions, view: &ViewSettings) -> Option<SlurmSet> {
    let mut locations = Vec::new();
    for shown in saved.locations {
        let is_inside = |(name, _): &mut (String, String)| Path::new(name).starts_with(&shown);
        let texts = saved.files.extract_if(.., is_inside).collect();
        let key = view.slurm.iter().find(|key| key.split('?').next() == Some(&shown));
        locations.push((key.cloned().unwrap_or(shown), texts));
    }
    SlurmSet::parse(locations, Strictness::Lenient).ok()
}

/// Each old delta leads to the present. The step between two serials is the one less the other.
fn history(generation: &Generation, now: Now) -> History {
    let mut history = History::default();
    for (place, delta) in generation.deltas.iter().enumerate().rev() {
        let newer = place.checked_sub(1).map(|newer| generation.deltas[newer].blob.diff.clone());
        let diff = delta.blob.diff.then(&newer.map(Diff::inverse).unwrap_or_default());
        let time = Moment::restored(delta.superseded, now);
        history.push(Step { from: delta.from, time, causes: Vec::new(), diff });
    }
    history
}
