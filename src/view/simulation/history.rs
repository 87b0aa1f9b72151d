//! One history: random actions, each told to both the machine and the oracle.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::daemon::{self, Disk};
use super::oracle::{Coverage, Known, Oracle, Places, Reading, Since, Time, note};
use super::routers::{Names, Router};
use super::world::{Config, Content, Items, PLACES, Rules, SLURM_LOCATIONS, is_upstream, items_of};
use crate::rtr::Version;
use crate::slurm::Strictness;
use crate::view::{Attempt, Data, Event, Machine, ServedTable, SlurmReadings, SourceReport};

const ACTIONS: usize = 30;
const START: u32 = 1_800_000_000;

/// What happens next. A source that hangs is one that no action picks.
#[derive(Clone, Debug)]
pub enum Action {
    Wait(u32),
    /// The wall clock is set to be this far from the truth.
    SetClock(i32),
    Answer(usize, Content),
    Fail(usize),
    CacheShutdown(usize),
    Force(usize),
    /// A location of a view is read. Without rules, it is down or broken.
    ReadSlurm(usize, usize, Option<Rules>),
    Reload(Config),
    /// The next step is never written.
    ArmCrash,
    Restart,
    LoseState,
    Backup,
    /// A restore, or the start of a clone.
    Restore,
}

/// What is on disk, and what the oracle knew when it was written.
#[derive(Clone)]
struct Stored {
    disk: Disk,
    oracle: Oracle,
    time: Time,
}

/// The reading of one view's SLURM.
struct Slurm {
    readings: SlurmReadings,
    /// The last good rules of each location, where they may be used.
    rules: [Option<Rules>; 2],
    /// Until there is an outcome.
    started: Option<u32>,
}

pub struct History {
    pub story: Vec<Action>,
    pub coverage: Coverage,
    random: Rng,
    time: Time,
    config: Config,
    contents: [Content; PLACES],
    machine: Machine,
    oracle: Oracle,
    stored: Stored,
    backup: Option<Stored>,
    is_crash_armed: bool,
    /// What each source's worker has.
    reported: BTreeMap<usize, (Reading, Data)>,
    slurm: BTreeMap<usize, Slurm>,
    served: BTreeMap<usize, (ServedTable, Items)>,
    names: Names,
    routers: [Router; 3],
}

impl History {
    pub fn new(seed: u64) -> History {
        let mut random = Rng::with_seed(seed);
        let time = Time { wall: START, real: START };
        let mut disk = Disk::default();
        History {
            story: Vec::new(),
            coverage: Coverage::new(),
            time,
            config: Config::random(&mut random),
            contents: Default::default(),
            machine: disk.boot(time, &mut random),
            oracle: Oracle::default(),
            stored: Stored { disk, oracle: Oracle::default(), time },
            backup: None,
            is_crash_armed: false,
            reported: BTreeMap::new(),
            slurm: BTreeMap::new(),
            served: BTreeMap::new(),
            names: Names::default(),
            routers: [Version::V0, Version::V2, Version::V2].map(Router::new),
            random,
        }
    }

    pub fn run(&mut self) {
        self.act(Action::Reload(self.config.clone()));
        for _ in 0..ACTIONS {
            let action = self.pick();
            self.act(action);
            let router = &mut self.routers[self.random.usize(..3)];
            match (self.random.u8(..4), self.served.get(&0)) {
                (0, _) => router.reconnect(),
                (_, Some((table, items))) => {
                    router.sync(table, &|_| None, items, &mut self.coverage)
                }
                _ => {}
            }
        }
    }

    fn pick(&mut self) -> Action {
        let random = &mut self.random;
        let place = random.choice(self.config.sources.keys().copied());
        let location = random.usize(..2);
        let view = random.choice(self.slurm.keys().copied());
        let is_starting = self.slurm.values().any(|slurm| slurm.started.is_some());
        match (random.u8(..100), place, view) {
            (0..35, _, Some(view)) if is_starting => {
                Action::ReadSlurm(view, location, Some(Rules::random(location, random)))
            }
            (0..40, Some(place), _) => {
                let revision = self.story.len() as u32;
                let old = &self.contents[place];
                let is_same = old.revision > 0 && random.u8(..4) == 0;
                let new = || old.next(place, revision, self.time.real, random);
                Action::Answer(place, (!is_same).then(new).unwrap_or_else(|| old.clone()))
            }
            (40..50, Some(place), _) => Action::Fail(place),
            (50, Some(place), _) if is_upstream(place) => Action::CacheShutdown(place),
            (51, Some(place), _) => Action::Force(place),
            (52..60, _, Some(view)) => {
                let rules = (random.u8(..3) > 0).then(|| Rules::random(location, random));
                Action::ReadSlurm(view, location, rules)
            }
            (60..67, ..) => Action::Reload(self.config.edited(random)),
            (67..71, ..) => Action::Restart,
            (71, ..) => Action::ArmCrash,
            (72, ..) => Action::LoseState,
            (73..76, ..) => Action::Backup,
            (76..78, ..) => Action::Restore,
            (78..82, ..) => {
                Action::SetClock(random.choice([0, 0, -200_000, -400, 400, 200_000]).unwrap())
            }
            _ => Action::Wait(random.choice([1, 4, 20, 35, 35, 120, 220, 700, 90_000]).unwrap()),
        }
    }

    fn act(&mut self, action: Action) {
        self.story.push(action.clone());
        match action {
            Action::Wait(seconds) => {
                self.time.real += seconds;
                self.time.wall += seconds;
                self.step(vec![], None);
            }
            Action::SetClock(error) => {
                self.time.wall = self.time.real.saturating_add_signed(error);
                self.step(vec![], None);
            }
            Action::Answer(place, content) => self.answer(place, content),
            Action::Fail(place) => self.report(place, Attempt::Failed("down".into())),
            Action::CacheShutdown(place) => {
                if let Some((reading, data)) =
                    self.reported.get_mut(&place).filter(|(r, _)| !r.is_flushed)
                {
                    reading.is_flushed = true;
                    data.metadata.lease.iter_mut().for_each(|lease| lease.is_flushed = true);
                    self.oracle.known.get_mut(&place).unwrap().offered = Some(reading.clone());
                }
                self.report(place, Attempt::Failed("shut down".into()));
            }
            Action::Force(place) => {
                self.step(vec![Event::Force(self.config.name(place))], Some(place))
            }
            Action::ReadSlurm(view, location, rules) => self.read_slurm(view, location, rules),
            Action::Reload(config) => self.configure(config),
            Action::ArmCrash => self.is_crash_armed = true,
            Action::Restart => self.restart(),
            Action::Backup => self.backup = Some(self.stored.clone()),
            Action::LoseState | Action::Restore => {
                let lost =
                    Stored { disk: Disk::default(), oracle: Oracle::default(), time: self.time };
                let backup = self.backup.clone().filter(|_| matches!(action, Action::Restore));
                self.stored = backup.unwrap_or(lost);
                self.routers.iter_mut().for_each(|router| router.may_have_forked = true);
                self.restart();
            }
        }
    }

    fn answer(&mut self, place: usize, content: Content) {
        self.contents[place] = content.clone();
        let known = self.oracle.known.get_mut(&place).unwrap();
        let last = self.reported.get(&place);
        if is_upstream(place) || last.is_none_or(|(last, _)| last.content != content) {
            let mut reading =
                Reading { content, received: Since::now(self.time), is_flushed: false };
            let data = daemon::data(place, &reading, last.map(|(_, data)| data), self.time);
            let same = known.good.as_ref().filter(|good| good.content == reading.content);
            if let Some(good) = same.filter(|_| !is_upstream(place)) {
                reading.received = good.received;
            }
            known.offered = Some(reading.clone());
            self.reported.insert(place, (reading, data));
        }
        self.report(place, Attempt::Answered);
    }

    fn report(&mut self, place: usize, attempt: Attempt) {
        let known = self.oracle.known.get_mut(&place).unwrap();
        known.pending = None;
        known.has_answered = attempt == Attempt::Answered;
        let data = self.reported.get(&place).map(|(_, data)| data.clone());
        let report = SourceReport { attempt, last_success: None, data };
        self.step(vec![Event::Source(self.config.name(place), Box::new(report))], None);
    }

    /// A local file that is broken keeps the whole last good set. A URL that is down keeps its own.
    fn read_slurm(&mut self, view: usize, location: usize, rules: Option<Rules>) {
        let slurm = self.slurm.get_mut(&view).unwrap();
        slurm
            .readings
            .record(location, rules.map(|rules| rules.texts(location)).ok_or("down".into()));
        let in_force = self.oracle.rules.get(&view).and_then(|rules| rules.get(1).copied());
        slurm.rules[location] = rules;
        if let (Some(local), Some(remote)) = (slurm.rules[0], slurm.rules[1].or(in_force)) {
            self.oracle.rules.insert(view, vec![local, remote]);
        }
        let Some(outcome) = slurm.readings.outcome() else { return self.step(vec![], None) };
        slurm.started = None;
        self.step(vec![Event::Slurm(view.to_string(), outcome)], None);
    }

    fn restart(&mut self) {
        self.machine = self.stored.disk.boot(self.time, &mut self.random);
        self.oracle = self.stored.oracle.clone();
        for known in self.oracle.known.values_mut() {
            let received = known.good.iter_mut().map(|good| &mut good.received);
            received
                .chain(&mut known.removed)
                .for_each(|since| since.restart(self.stored.time, self.time));
            known.offered = None;
            known.held_since = None;
            known.pending = Some(self.time.real);
        }
        self.is_crash_armed = false;
        self.reported.clear();
        self.slurm.clear();
        self.served.clear();
        self.routers.iter_mut().for_each(Router::reconnect);
        self.configure(self.config.clone());
    }

    /// As in the server, a source whose settings change gets a new worker.
    fn configure(&mut self, config: Config) {
        let time = self.time;
        let mut events = vec![Event::Configure(config.settings())];
        for (&place, &source) in &config.sources {
            let (good, offered, held_since, pending, removed) = Default::default();
            let new =
                Known { source, good, offered, held_since, pending, has_answered: false, removed };
            let is_new = self.oracle.known.get(&place).is_none_or(|known| known.removed.is_some());
            let known = self.oracle.known.entry(place).or_insert(new);
            if is_new || known.source != source {
                known.pending = known.pending.filter(|_| !is_new).or(Some(time.real));
                self.reported.remove(&place);
                events.push(Event::Source(config.name(place), Box::default()));
            }
            known.source = source;
            known.removed = None;
        }
        for (_, gone) in
            self.oracle.known.iter_mut().filter(|(place, _)| !config.sources.contains_key(place))
        {
            gone.removed.get_or_insert(Since::now(time));
            gone.offered = None;
            gone.held_since = None;
        }
        for (number, view) in config.views.iter().enumerate() {
            let old = self.slurm.remove(&number);
            if !view.has_slurm {
                self.oracle.rules.insert(number, Vec::new());
                continue;
            }
            let good = self
                .machine
                .state()
                .views
                .get(&number.to_string())
                .and_then(|view| view.slurm.clone());
            let locations = SLURM_LOCATIONS.map(|key| (key.to_owned(), key.starts_with("https")));
            let readings = SlurmReadings::new(locations, Strictness::Strict, good);
            let started = old.map_or(Some(time.real), |old| old.started);
            self.slurm.insert(number, Slurm { readings, rules: [None; 2], started });
        }
        self.config = config;
        self.step(events, None);
    }

    fn step(&mut self, events: Vec<Event>, forced: Option<usize>) {
        let is_report = matches!(events[..], [Event::Source(..)]);
        let output = self.machine.step(events, daemon::now(self.time));
        if self.is_crash_armed {
            return self.restart();
        }
        self.stored.disk.write(self.machine.state(), output.changes, &mut self.random);
        let serving = self.serving();
        for place in self.config.sources.keys().copied().collect::<Places>() {
            self.check_offer(place, &serving, is_report, forced == Some(place));
        }
        for (&view, sources) in &serving {
            self.check_view(view, sources.as_ref());
        }
        self.oracle.serving = serving;
        let in_use: Places = self.oracle.serving.values().flatten().flatten().copied().collect();
        self.oracle.known.retain(|place, known| known.removed.is_none() || in_use.contains(place));
        self.stored.oracle = self.oracle.clone();
        self.stored.time = self.time;
    }

    /// The places that the machine has made each view's table of.
    fn serving(&self) -> BTreeMap<usize, Option<Places>> {
        let state = self.machine.state();
        let places = |view: usize| {
            let published = state.published(&view.to_string()).filter(|table| table.has_table)?;
            Some(
                published
                    .in_use
                    .iter()
                    .map(|id| state.sources[id].settings.identity as usize)
                    .collect(),
            )
        };
        (0..self.config.views.len()).map(|view| (view, places(view))).collect()
    }

    /// Rule 6. The oracle takes the machine's word on whether an offer was taken, and checks that
    /// it was allowed to be.
    fn check_offer(
        &mut self,
        place: usize,
        serving: &BTreeMap<usize, Option<Places>>,
        is_report: bool,
        is_forced: bool,
    ) {
        let known = self.oracle.known.get_mut(&place).unwrap();
        let status = self.machine.source_status(&self.config.name(place)).unwrap();
        if known.offered.is_none() {
            return assert!(status.held.is_none(), "a hold of nothing");
        }
        if known.must_refuse(place, self.time) {
            note(&mut self.coverage, "a refusal", true);
            known.held_since = None;
            return assert!(status.last_error.is_some() && status.held.is_none());
        }
        let views = || {
            (0..self.config.views.len()).filter(|&view| self.config.listed(view).contains(&place))
        };
        let is_too_much = known.loses_too_much(self.time.wall);
        if status.held.is_some() {
            note(&mut self.coverage, "a hold", true);
            assert!(is_too_much || known.held_since.is_some(), "a hold of an ordinary update");
            let is_served = self.oracle.serving.values().flatten().any(|old| old.contains(&place));
            let has_table = views().any(|view| serving[&view].is_some());
            assert!(is_served || has_table, "a hold over nothing");
            assert!(!is_forced && !known.is_hold_over(self.time), "a hold that does not end");
            known.held_since.get_or_insert(self.time.real);
            return;
        }
        // Its only source, with data that is still good, is what routers have for certain.
        let is_alone = |view| self.oracle.serving.get(&view) == Some(&Some(Places::from([place])));
        let has_no_rival = |view| self.config.listed(view).len() == 1;
        let is_protected = views().any(|view| is_alone(view) && has_no_rival(view))
            && known.is_still_served(place, self.time);
        let is_first = is_report && known.held_since.is_none();
        assert!(
            !(is_first && is_too_much && is_protected),
            "an update that loses too much was taken"
        );
        known.good = known.offered.take();
        known.held_since = None;
    }

    fn check_view(&mut self, view: usize, sources: Option<&Places>) {
        let table = self.machine.served_table(&view.to_string());
        let is_slurm_read = self
            .slurm
            .get(&view)
            .and_then(|slurm| slurm.started)
            .is_none_or(|since| self.time.real >= since + 5);
        let items = table.as_ref().map(|table| items_of(&table.inputs.table())).unwrap_or_default();
        // A table that routers are not told of is none, as far as the rules go.
        let actual = sources.filter(|_| table.is_some()).map(|sources| (sources, &items));
        self.oracle.check(view, &self.config, actual, is_slurm_read, self.time, &mut self.coverage);
        match table {
            Some(table) => {
                self.names.check(&table, &items);
                assert_eq!(table.publication.counts, table.inputs.table().counts());
                self.served.insert(view, (table, items));
            }
            None => assert!(!self.served.contains_key(&view), "a serial was taken back"),
        }
    }
}
