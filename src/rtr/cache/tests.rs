use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::payload::strategies::seeded;

const POLICY: Policy = Policy {
    answers_lower: false,
    dialect: Dialect::Rfc,
    min_version: Version::V0,
    max_version: Version::V2,
    content: Content::ALL,
    timers: Timers { refresh: 3600, retry: 600, expire: 7200 },
    notify_interval: Some(Duration::from_secs(60)),
};

/// A cache with deltas from the three serials before its own.
struct Cache(SessionIds, Serial);

impl Offer for Cache {
    fn session_ids(&self) -> &SessionIds {
        &self.0
    }

    fn serial(&self) -> Serial {
        self.1
    }

    fn has_table(&self) -> bool {
        true
    }

    fn has_delta(&self, from: Serial) -> bool {
        (1..=3).contains(&self.1.since(from))
    }
}

fn cache(serial: u32) -> Cache {
    Cache(SessionIds::starting_at(100), Serial(serial))
}

fn ask(session: &mut CacheSession, pdu: Pdu, cache: Option<&Cache>) -> Reply {
    session.receive(&pdu.to_bytes(Version::V1), &POLICY, cache).unwrap().1
}

fn replies<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> Vec<Reply> {
    let (mut session, mut inbox, mut replies) = (CacheSession::default(), Vec::new(), Vec::new());
    for piece in pieces {
        inbox.extend(piece);
        while let Some((len, reply)) = session.receive(&inbox, &POLICY, Some(&cache(1))) {
            inbox.drain(..len);
            replies.push(reply);
            if let Some(Reply::Refuse { .. } | Reply::Reported { fatal: true, .. }) = replies.last()
            {
                return replies;
            }
        }
    }
    replies
}

fn input() -> impl Strategy<Value = Vec<u8>> {
    let serial = (-5..3i32).prop_map(|serial| Serial(serial as u32));
    let report = (0..4u16).prop_map(|code| report(Version::V1, ErrorCode(code), b"cause", "text"));
    let pdu = prop_oneof![
        8 => Just(Pdu::ResetQuery.to_bytes(Version::V1)),
        8 => serial.prop_map(|serial| Pdu::SerialQuery(SessionId(101), serial).to_bytes(Version::V1)),
        1 => report,
        2 => (0..4u8, 0..13u8, 0..30u8).prop_map(|(version, kind, len)| vec![version, kind, 0, 0, 0, 0, 0, len]),
        1 => vec(any::<u8>(), 0..20),
    ];
    vec(pdu, 1..12).prop_map(|pdus| pdus.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_split_of_the_input_gives_the_same_replies(input in input(), cuts in vec(0..160usize, 0..30)) {
        let mut cuts: Vec<_> = cuts.into_iter().filter(|&cut| cut < input.len()).chain([0, input.len()]).collect();
        cuts.sort();
        let pieces = cuts.windows(2).map(|pair| &input[pair[0]..pair[1]]);
        prop_assert_eq!(replies(pieces), replies([&input[..]].into_iter()));
    }
}

#[test]
fn a_notify_within_the_interval_is_deferred_and_then_names_the_newest_serial() {
    let (mut session, start) = (CacheSession::default(), Instant::now());
    let notify = |serial| {
        Notify::Send(Pdu::SerialNotify(SessionId(101), Serial(serial)).to_bytes(Version::V1))
    };
    assert_eq!(
        session.notify(start, &POLICY, &cache(1)),
        Notify::Nothing,
        "not before negotiation"
    );
    ask(&mut session, Pdu::ResetQuery, Some(&cache(1)));
    assert_eq!(session.notify(start, &POLICY, &cache(1)), Notify::Nothing);
    assert_eq!(session.notify(start, &POLICY, &cache(2)), notify(2));
    let allowed = start + Duration::from_secs(60);
    assert_eq!(session.notify(start, &POLICY, &cache(3)), Notify::NotBefore(allowed));
    assert_eq!(session.notify(allowed, &POLICY, &cache(4)), notify(4));
}

#[test]
fn after_no_data_a_serial_query_draws_a_cache_reset_even_for_a_retained_serial() {
    let mut session = CacheSession::default();
    assert!(matches!(ask(&mut session, Pdu::ResetQuery, None), Reply::NoData(_)));
    let reply = ask(&mut session, Pdu::SerialQuery(SessionId(101), Serial(0)), Some(&cache(1)));
    assert!(matches!(reply, Reply::CacheReset(_)), "{reply:?}");
}

#[test]
fn a_router_whose_history_the_cache_gave_up_is_reset_and_not_blamed() {
    let mut session = CacheSession::default();
    ask(&mut session, Pdu::ResetQuery, Some(&cache(1)));
    let rebuilt = Cache(SessionIds::starting_at(200), Serial(1));
    let reply = ask(&mut session, Pdu::SerialQuery(SessionId(101), Serial(1)), Some(&rebuilt));
    assert!(matches!(reply, Reply::CacheReset(_)), "{reply:?}");
}
