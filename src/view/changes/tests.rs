//! Seeded histories of one view with a source, SLURM and an operator, beside a plain model.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use itertools::Itertools;

use super::*;
use crate::config::{Location, OrOff, Source};
use crate::payload::{Anchor, Announcement, Asn, Dataset, Entry, Now, RouteOrigin, Table, Vrp};
use crate::slurm::Strictness;
use crate::store::journal;
use crate::view::overrides::{Instruction, Order, PrefixRule};
use crate::view::{
    Data, Event, Machine, Origin, Provenance, Settings, SlurmOutcome, SlurmSet, State,
};

const VIEW: &str = "v";
/// Each record is known by its origin.
const ORIGINS: u32 = 6;

type Origins = BTreeSet<u32>;

fn vrp(origin: u32) -> Vrp {
    Vrp::new("10.0.0.0/8".parse().unwrap(), None, Asn(origin)).unwrap()
}

fn origins(table: &Table) -> Origins {
    table.vrps().iter().map(|vrp| vrp.asn().0).collect()
}

/// What the view should serve.
#[derive(Default)]
struct Model {
    /// Each record with its end.
    source: Vec<(u32, u32)>,
    filtered: u32,
    asserted: u32,
    /// Each with its end.
    exceptions: Vec<(PrefixRule, u32)>,
    frozen: Option<(Origins, u32)>,
}

impl Model {
    fn before_slurm(&self, now: u32) -> Origins {
        let live = self.source.iter().filter(|(_, end)| *end > now).map(|(origin, _)| *origin);
        self.frozen.clone().filter(|(_, end)| *end > now).map_or(live.collect(), |(own, _)| own)
    }

    fn table(&self, now: u32) -> Origins {
        let mut table = self.before_slurm(now);
        table.remove(&self.filtered);
        table.extend((self.asserted > 0).then_some(self.asserted));
        let rules = || self.exceptions.iter().filter(|(_, end)| *end > now).map(|(rule, _)| *rule);
        table.retain(|&own| {
            !rules().contains(&PrefixRule::Filter { prefix: None, asn: Some(Asn(own)) })
        });
        table.extend(rules().filter_map(|rule| match rule {
            PrefixRule::Assertion { asn, .. } => Some(asn.0),
            PrefixRule::Filter { .. } => None,
        }));
        table
    }
}

struct History {
    machine: Machine,
    model: Model,
    now: Now,
    random: Rng,
    entries: Vec<LogEntry>,
    recorded: Option<ServedTable>,
    /// Each serial, with its table and what its sources held.
    tables: Vec<(Version, Origins, Origins)>,
}

fn settings() -> Event {
    let source = Source {
        name: VIEW.into(),
        max_shrink: OrOff(None),
        ..Source::new(Location::File("f".into()))
    };
    let mut settings = Settings::of_source(&source);
    settings.views[0].slurm = vec!["s".into()];
    settings.retention.bytes = 1 << 20;
    settings.retention.age = Duration::MAX;
    Event::Configure(settings)
}

impl History {
    fn slurm(&self) -> Event {
        let Model { filtered, asserted, .. } = self.model;
        let entry = |origin| {
            if origin == 0 {
                String::new()
            } else {
                format!(r#"{{"prefix":"10.0.0.0/8","asn":{origin}}}"#)
            }
        };
        let text = format!(
            r#"{{"validationOutputFilters":{{"prefixFilters":[{}]}},"locallyAddedAssertions":{{"prefixAssertions":[{}]}}}}"#,
            entry(filtered),
            entry(asserted)
        );
        let set =
            SlurmSet::parse(vec![("s".into(), vec![("s".into(), text)])], Strictness::Lenient);
        Event::Slurm(VIEW.into(), SlurmOutcome { set: Some(Arc::new(set.unwrap())), error: None })
    }

    fn source(&self) -> Event {
        let entry = |&(origin, end)| Entry {
            record: vrp(origin),
            anchor: Anchor(0),
            expires: Timestamp(end),
        };
        let data = Dataset {
            vrps: self.model.source.iter().map(entry).collect(),
            anchors: vec!["ta".into()],
            ..Dataset::default()
        };
        let origin = Origin { from: "f".into(), date: None, revision: self.now.wall.to_string() };
        Event::answer(VIEW, Data::new(data, origin, self.now))
    }

    /// The last record never expires, so that the source stays usable.
    fn new_source(&mut self) -> Event {
        let now = self.now.wall.0;
        let mut record = |origin| {
            self.random.choice([None, Some(now + 150), Some(u32::MAX)])?.map(|end| (origin, end))
        };
        self.model.source =
            (1..ORIGINS).filter_map(&mut record).chain([(ORIGINS, u32::MAX)]).collect();
        self.source()
    }

    fn log(&self) -> ChangeLog {
        ChangeLog::new(self.entries.clone(), Timestamp(0))
    }

    /// Gives the events, and the causes that their changes may have.
    fn pick(&mut self) -> (Vec<Event>, &'static [CauseKind]) {
        use CauseKind::*;
        let now = self.now.wall.0;
        let origin = self.random.u32(1..ORIGINS);
        let order = |instruction, past| {
            let order = Order {
                instruction,
                user: String::new(),
                comment: None,
                duration: Duration::from_secs(250),
            };
            vec![Event::Order(VIEW.into(), order, past)]
        };
        match self.random.u8(..12) {
            0..4 => (vec![self.new_source()], &[Source]),
            4 => {
                self.model.filtered = self.random.choice([0, 0, origin]).unwrap();
                self.model.asserted = self.random.choice([0, 0, 2]).unwrap();
                (vec![self.slurm()], &[SlurmFilter, SlurmAssertion])
            }
            5 => {
                let assertion = PrefixRule::Assertion {
                    prefix: vrp(1).prefix(),
                    max_length: 8,
                    asn: Asn(origin),
                };
                let filter = PrefixRule::Filter { prefix: None, asn: Some(Asn(origin)) };
                let rule = self.random.choice([assertion, filter]).unwrap();
                self.model.exceptions.push((rule, now + 250));
                (
                    order(Instruction::Add { rule, is_forced: false }, None),
                    &[SlurmFilter, SlurmAssertion],
                )
            }
            6 => {
                self.model.frozen = Some((self.model.before_slurm(now), now + 250));
                (order(Instruction::Freeze, None), &[])
            }
            7 => {
                self.model.frozen = None;
                (order(Instruction::Resume, None), &[Resume])
            }
            8 | 9 => {
                let (version, _, held) = self.random.choice(&self.tables).unwrap().clone();
                let point = Point::Serial(version.serial);
                let past =
                    self.log().sources_at(point, &self.machine.state().served(VIEW)).unwrap();
                let records = origins(
                    &crate::view::TableInputs {
                        sources: past.sources.clone(),
                        ..Default::default()
                    }
                    .table(),
                );
                assert_eq!(records, held);
                self.model.frozen = Some((records, now + 250));
                (order(Instruction::Rollback(point), Some(past)), &[Rollback])
            }
            _ => {
                let mut bytes = journal::HEADER.to_vec();
                let frame =
                    journal::encode(&State::default(), self.machine.state(), &Default::default());
                frame.unwrap().write(&mut bytes).unwrap();
                let state = journal::read(&bytes[..], bytes.len() as u64, self.now).unwrap().state;
                self.machine =
                    Machine::new(state, Provenance::Journal, self.now, self.random.fork());
                (vec![settings(), self.slurm()], &[])
            }
        }
    }

    fn step(&mut self, events: Vec<Event>, causes: &[CauseKind]) {
        self.machine.step(events, self.now);
        let table = self.machine.served_table(VIEW).unwrap();
        let served = origins(&table.inputs.table());
        assert_eq!(served, self.model.table(self.now.wall.0));
        let new = LogEntry::missing(
            self.entries.last().map(|entry| entry.version),
            self.recorded.as_ref(),
            &table,
            self.now.wall,
        );
        for (cause, _) in new.iter().flat_map(|entry| entry.changes.iter().flatten()) {
            assert!(causes.contains(&cause.kind), "{cause:?} is none of {causes:?}");
            assert!(cause.rule.is_some() || cause.source.is_some(), "{cause:?}");
        }
        let version = Version::of(&table);
        if self.tables.last().is_none_or(|(last, ..)| *last != version) {
            self.tables.push((version, served, self.model.before_slurm(self.now.wall.0)));
        }
        self.entries.extend(new);
        self.recorded = Some(table);
    }

    fn check_past(&self) {
        let log = self.log();
        let present = self.machine.state().served(VIEW);
        for (version, table, _) in &self.tables {
            assert_eq!(
                origins(&log.table_at(Point::Serial(version.serial), &present).unwrap().1),
                *table
            );
        }
        let route = Announcement { prefix: vrp(1).prefix(), origin: RouteOrigin::As(Asn(1)) };
        let story =
            log.story(&route, present.covering(route.prefix), Point::Time(self.now.wall)).unwrap();
        let turns = self
            .tables
            .iter()
            .tuple_windows()
            .filter(|(old, new)| old.1.contains(&1) != new.1.contains(&1));
        let turns = turns.map(|(_, new)| new.0.serial).collect_vec();
        assert!(story.turns.iter().map(|turn| turn.serial).eq(turns.into_iter().rev().take(20)));
    }
}

#[test]
fn overrides_are_served_and_every_change_is_told_with_its_cause_and_can_be_undone() {
    use CauseKind::*;
    let mut seen = BTreeSet::new();
    for seed in 0..500 {
        println!("seed {seed}");
        let now = Now { wall: Timestamp(1_800_000_000), uptime: Duration::ZERO };
        let machine =
            Machine::new(State::default(), Provenance::Journal, now, Rng::with_seed(seed));
        let (model, entries, recorded, tables) = Default::default();
        let mut history = History {
            machine,
            model,
            now,
            random: Rng::with_seed(seed),
            entries,
            recorded,
            tables,
        };
        let first = vec![settings(), history.slurm(), history.new_source()];
        history.step(first, &[]);
        for _ in 0..25 {
            history.now.wall.0 += 100;
            history.now.uptime += Duration::from_secs(100);
            history.step(vec![], &[Expiry, Resume, SlurmFilter, SlurmAssertion]);
            let (events, causes) = history.pick();
            history.step(events, causes);
        }
        history.check_past();
        let groups = history.entries.iter().flat_map(|entry| entry.changes.iter().flatten());
        seen.extend(groups.map(|(cause, _)| cause.kind));
    }
    assert_eq!(seen, [Source, Expiry, SlurmFilter, SlurmAssertion, Rollback, Resume].into());
}
