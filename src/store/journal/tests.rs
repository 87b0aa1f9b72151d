use std::fs;

use super::*;
use crate::config::{Location, Source};
use crate::payload::{Asn, Dataset, Table, Timestamp, Vrp};
use crate::view::{Data, Event, Machine, Origin};

const NOW: Now = Now { wall: Timestamp(1000), uptime: Duration::ZERO };

fn numbered(asns: std::ops::Range<u32>) -> Table {
    let vrp = |asn| Vrp::new("192.0.2.0/24".parse().unwrap(), None, Asn(asn)).unwrap();
    Table::new(asns.map(vrp).collect(), vec![], vec![])
}

/// A machine with one source, and its journal.
struct Rig {
    dir: StateDir,
    machine: Machine,
    journal: Journal,
    _temporary: tempfile::TempDir,
}

impl Rig {
    fn new() -> Rig {
        let temporary = tempfile::tempdir().unwrap();
        let dir = StateDir::new(temporary.path());
        let source = Source { name: "s".into(), ..Source::new(Location::File("s".into())) };
        let settings = Settings::of_source(&source);
        let (journal, _) = Journal::open(&dir, &settings, NOW).unwrap();
        let machine = Machine::evaluate(State::default(), vec![Event::Configure(settings)], NOW);
        Rig { dir, machine, journal, _temporary: temporary }
    }

    /// Gives the journal's length afterwards.
    fn publish(&mut self, table: &Table) -> u64 {
        let origin =
            Origin { from: "s".into(), date: None, revision: fastrand::u64(..).to_string() };
        let data = Data::new(Dataset::of(table, Default::default()), origin, NOW);
        let output =
            self.machine.step(vec![Event::answer("s", data), Event::Force("s".into())], NOW);
        self.journal.write(self.machine.state(), &output.changes).unwrap();
        self.journal.compact().unwrap();
        fs::metadata(self.dir.journal()).unwrap().len()
    }

    fn stored_table(&self) -> Table {
        peek(&self.dir, &Settings::default(), NOW).served("s").table()
    }
}

#[test]
fn every_cut_and_every_flipped_bit_gives_an_earlier_table_or_none() {
    let tables = [numbered(0..2), numbered(1..3), numbered(1..4)];
    let mut rig = Rig::new();
    let ends = tables.each_ref().map(|table| rig.publish(table) as usize);
    let good = fs::read(rig.dir.journal()).unwrap();
    for at in 0..good.len() {
        let whole_entries = ends.iter().filter(|&&end| end <= at).count();
        let mut flipped = good.clone();
        flipped[at] ^= 1 << (at % 8);
        if let Ok(read) = read(&flipped[..], flipped.len() as u64, NOW) {
            assert!(read.ending == Ending::Damaged, "unnoticed at byte {at}");
        }
        for bad in [&flipped[..], &good[..at]] {
            let table = read(bad, bad.len() as u64, NOW).map(|read| read.state.served("s").table());
            match whole_entries.checked_sub(1) {
                Some(last) => assert_eq!(table.unwrap(), tables[last], "at byte {at}"),
                None => assert!(matches!(table, Err(OpenError::Damaged(_))), "at byte {at}"),
            }
        }
    }
}

#[test]
fn a_small_change_is_a_small_append_and_checkpoints_bound_the_file() {
    let mut rig = Rig::new();
    let checkpoint = rig.publish(&numbered(0..20_000));
    assert!(rig.publish(&numbered(1..20_001)) - checkpoint < 2000);
    let lengths: Vec<_> =
        (1..30).map(|n| rig.publish(&numbered(n * 500..20_000 + n * 500))).collect();
    assert!(!lengths.is_sorted(), "no checkpoint was written");
    assert!(lengths.iter().all(|&len| len < checkpoint + MIN_ENTRIES_LEN + 100_000), "{lengths:?}");
    assert_eq!(rig.stored_table(), numbered(14_500..34_500));
}

#[test]
fn a_journal_that_cannot_be_read_is_set_aside() {
    let rig = Rig::new();
    fs::create_dir_all(rig.dir.journal()).unwrap();
    assert!(Journal::open(&rig.dir, &Settings::default(), NOW).is_ok());
    assert!(rig.dir.tables().join("journal.damaged").exists());
}

#[test]
fn a_cut_entry_is_not_appended_to() {
    let mut rig = Rig::new();
    rig.publish(&numbered(0..2));
    let len = rig.publish(&numbered(0..3));
    File::options().write(true).open(rig.dir.journal()).unwrap().set_len(len - 1).unwrap();
    let (journal, provenance) = Journal::open(&rig.dir, &Settings::default(), NOW).unwrap();
    rig.journal = journal;
    assert_eq!((provenance, rig.stored_table()), (Provenance::Journal, numbered(0..2)));
    rig.journal.write(rig.machine.state(), &BTreeMap::new()).unwrap();
    rig.publish(&numbered(0..4));
    assert_eq!(rig.stored_table(), numbered(0..4));
}

#[test]
fn a_stored_table_that_does_not_add_up_loses_its_session_ids() {
    let mut rig = Rig::new();
    rig.publish(&numbered(0..2));
    let mut state = rig.machine.state().clone();
    let old = state.published("s").unwrap().clone();
    rig.publish(&numbered(1..3));
    state.sources = rig.machine.state().sources.clone();
    let configure = Event::Configure(rig.machine.settings().clone());
    let machine = Machine::evaluate(state, vec![configure], NOW);
    assert_ne!(machine.state().published("s").unwrap().serial, old.serial);
    assert_eq!(machine.state().published("s").unwrap().history.steps().len(), 0);
}
