use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::payload::strategies::{seeded, table};
use crate::payload::{Asn, Record};
use crate::rtr::pdu::Action::{self, Announce, Withdraw};

const ID: SessionId = SessionId(7);
const TIMERS: Timers = Timers { refresh: 100, retry: 20, expire: 600 };

fn settings() -> Settings {
    let (patience, poll_interval) = (Duration::from_secs(30), Duration::from_secs(60));
    Settings {
        max_version: Version::V2,
        dialect: Dialect::Rfc,
        max_records: 1000,
        patience,
        poll_interval,
        max_refresh: None,
    }
}

struct Bench {
    router: RouterSession,
    now: Instant,
}

impl Bench {
    fn new(settings: Settings) -> Bench {
        let mut bench = Bench { router: RouterSession::new(settings), now: Instant::now() };
        bench.connect();
        bench
    }

    /// The version and type of the opening query.
    fn connect(&mut self) -> [u8; 2] {
        self.router.connected(self.now);
        *self.router.take_output().first_chunk().unwrap()
    }

    fn hear(&mut self, version: Version, pdus: &[Pdu]) -> Result<Option<Event>, End> {
        pdus.iter().for_each(|pdu| self.router.feed(&pdu.to_bytes(version)));
        self.router.poll(self.now)
    }

    fn respond(
        &mut self,
        version: Version,
        serial: u32,
        records: &[Pdu],
    ) -> Result<Option<Event>, End> {
        let end = Pdu::EndOfData(ID, Serial(serial), (version > Version::V0).then_some(TIMERS));
        self.hear(version, &[&[Pdu::CacheResponse(ID)], records, &[end]].concat())
    }

    fn wait(&mut self, secs: u64) -> Result<Vec<u8>, End> {
        self.now += Duration::from_secs(secs);
        self.router.tick(self.now).map(|()| self.router.take_output())
    }

    fn asns(&self) -> Vec<u32> {
        self.router.table().vrps().iter().map(|vrp| vrp.asn().0).collect()
    }
}

fn vrp(action: Action, asn: u32) -> Pdu {
    Pdu::Payload(
        action,
        Record::Vrp(Vrp::new("192.0.2.0/24".parse().unwrap(), None, Asn(asn)).unwrap()),
    )
}

fn error(code: u16) -> [Pdu; 1] {
    [Pdu::ErrorReport { code: ErrorCode(code), cause: vec![], text: String::new() }]
}

fn pdus(diff: &Diff) -> Vec<Pdu> {
    let all = |table: &Table, action| {
        let keys = table.keys().iter().cloned().map(Record::Key);
        table
            .vrps()
            .iter()
            .copied()
            .map(Record::Vrp)
            .chain(keys)
            .map(|record| Pdu::Payload(action, record))
            .collect::<Vec<_>>()
    };
    let new =
        diff.added.aspas().iter().map(|aspa| Pdu::Payload(Announce, Record::Aspa(aspa.clone())));
    let gone = diff
        .removed
        .aspas()
        .iter()
        .filter(|aspa| !diff.replaces(aspa))
        .map(|aspa| Pdu::AspaWithdrawal(aspa.customer()));
    all(&diff.removed, Withdraw)
        .into_iter()
        .chain(new)
        .chain(gone)
        .chain(all(&diff.added, Announce))
        .collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_router_follows_any_series_in_any_pieces_and_changes_only_at_the_end(tables in vec(table(), 1..5), piece in 1..200usize) {
        let (mut bench, mut held) = (Bench::new(settings()), Table::default());
        for (serial, table) in (0..).zip(tables) {
            let diff = held.diff(&table);
            let response = [vec![Pdu::CacheResponse(ID)], pdus(&diff), vec![Pdu::EndOfData(ID, Serial(serial), Some(TIMERS))]];
            let bytes: Vec<_> = response.concat().iter().flat_map(|pdu| pdu.to_bytes(Version::V2)).collect();
            let mut event = None;
            for piece in bytes.chunks(piece) {
                prop_assert_eq!((&bench.router.table(), &event), (&held, &None));
                bench.router.feed(piece);
                event = bench.router.poll(bench.now).unwrap();
            }
            prop_assert_eq!((&bench.router.table(), event), (&table, Some(Event::Synced(diff))));
            prop_assert_eq!(bench.wait(100).unwrap(), Pdu::SerialQuery(ID, Serial(serial)).to_bytes(Version::V2));
            held = table;
        }
    }
}

#[test]
fn a_breach_is_reported_with_its_code_and_changes_nothing() {
    for (records, code) in [
        (vec![vrp(Announce, 2), vrp(Announce, 1)], 7),
        (vec![vrp(Withdraw, 1), vrp(Withdraw, 1)], 6),
        (vec![vrp(Withdraw, 1), Pdu::AspaWithdrawal(Asn(1))], 6),
        (vec![vrp(Withdraw, 1), Pdu::CacheResponse(ID)], 0),
    ] {
        let mut bench = Bench::new(settings());
        bench.respond(Version::V2, 1, &[vrp(Announce, 1)]).unwrap();
        bench.wait(100).unwrap();
        assert!(matches!(bench.respond(Version::V2, 2, &records), Err(End::Failed(_))));
        assert_eq!(bench.router.take_output()[..4], [2, 10, 0, code]);
        assert_eq!((bench.asns(), bench.connect()), (vec![1], [2, 2]));
    }
}

#[test]
fn error_4_steps_down_one_version_whatever_version_it_names() {
    let mut bench = Bench::new(settings());
    assert!(matches!(bench.hear(Version::V0, &error(4)), Err(End::Reconnect(_))));
    assert_eq!(bench.connect(), [1, 2]);
    assert!(matches!(bench.hear(Version::V0, &error(4)), Err(End::Reconnect(_))));
    assert_eq!(bench.connect(), [0, 2]);
    assert!(matches!(bench.hear(Version::V0, &error(4)), Err(End::Failed(_))));
    assert_eq!(bench.connect(), [2, 2]);
}

#[test]
fn a_silent_close_lowers_the_version_only_if_it_happens_again() {
    let mut bench = Bench::new(settings());
    for is_final in [false, true] {
        assert!(matches!(bench.router.closed(String::new()), End::Reconnect(_)));
        assert_eq!(bench.connect(), [1, 2]);
        assert_eq!(bench.respond(Version::V1, 1, &[]).is_ok(), is_final);
        assert_eq!(bench.connect(), if is_final { [1, 1] } else { [2, 2] });
    }
}

#[test]
fn it_resumes_until_expire_and_heeds_a_notify_from_inside_a_response() {
    let mut bench = Bench::new(settings());
    bench.respond(Version::V1, 1, &[Pdu::SerialNotify(ID, Serial(2))]).unwrap();
    assert_eq!(bench.router.take_output(), Pdu::SerialQuery(ID, Serial(1)).to_bytes(Version::V1));
    assert!(matches!(bench.wait(30), Err(End::Failed(cause)) if cause.contains("timeout")));
    assert_eq!(bench.connect(), [1, 1]);
    bench.now += Duration::from_secs(570);
    assert_eq!(bench.connect()[1], 2);
}

#[test]
fn cache_reset_and_no_data_keep_the_table_until_a_new_one_is_whole() {
    let mut bench = Bench::new(settings());
    bench.respond(Version::V2, 1, &[vrp(Announce, 1)]).unwrap();
    bench.wait(100).unwrap();
    assert_eq!(bench.hear(Version::V2, &[Pdu::CacheReset]), Ok(Some(Event::CacheReset)));
    assert_eq!(bench.router.take_output(), Pdu::ResetQuery.to_bytes(Version::V2));
    assert_eq!(bench.hear(Version::V2, &error(2)), Ok(Some(Event::NoData)));
    assert_eq!((bench.wait(19), bench.asns()), (Ok(vec![]), vec![1]));
    assert_eq!(bench.wait(1), Ok(Pdu::ResetQuery.to_bytes(Version::V2)));
    bench.respond(Version::V2, 9, &[vrp(Announce, 2)]).unwrap();
    assert_eq!(bench.asns(), [2]);
}

#[test]
fn a_response_past_the_limit_is_given_up_before_its_end() {
    let mut bench = Bench::new(settings());
    let flood: Vec<_> = [Pdu::CacheResponse(ID)]
        .into_iter()
        .chain((0..1001).map(|asn| vrp(Announce, asn)))
        .collect();
    assert!(
        matches!(bench.hear(Version::V2, &flood), Err(End::Failed(cause)) if cause.contains("input-records"))
    );
}

#[test]
fn the_drafts_count_duplicates_and_take_a_bare_end_of_data() {
    let mut bench = Bench::new(Settings { dialect: Dialect::Draft05, ..settings() });
    bench.respond(Version::V0, 1, &[vrp(Announce, 1), vrp(Announce, 1)]).unwrap();
    for (serial, left) in [(2, vec![1]), (3, vec![])] {
        bench.wait(60).unwrap();
        bench.respond(Version::V0, serial, &[vrp(Withdraw, 1)]).unwrap();
        assert_eq!(bench.asns(), left);
    }
    bench.wait(60).unwrap();
    let bare = [Pdu::EndOfData(SessionId(0), Serial(3), None)];
    assert_eq!(bench.hear(Version::V0, &bare), Ok(Some(Event::Synced(Diff::default()))));
}

#[test]
fn expire_wins_over_a_longer_refresh_and_over_patience() {
    let mut bench = Bench::new(Settings { patience: Duration::from_secs(3600), ..settings() });
    let end = Pdu::EndOfData(ID, Serial(1), Some(Timers { refresh: 3600, ..TIMERS }));
    bench.hear(Version::V1, &[Pdu::CacheResponse(ID), end]).unwrap();
    assert_eq!(bench.wait(300), Ok(Pdu::SerialQuery(ID, Serial(1)).to_bytes(Version::V1)));
    assert_eq!(bench.wait(299), Ok(vec![]));
    assert!(matches!(bench.wait(1), Err(End::Failed(cause)) if cause.contains("Expire")));
}

#[test]
fn version_0_keeps_data_for_two_long_polling_periods() {
    let mut bench =
        Bench::new(Settings { poll_interval: Duration::from_secs(10_000), ..settings() });
    bench.respond(Version::V0, 1, &[]).unwrap();
    assert_eq!((bench.router.timers().refresh, bench.router.timers().expire), (10_000, 20_000));
}
