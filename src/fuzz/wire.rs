//! What arrives on a socket. However it is cut into pieces, it must mean the same.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use super::check_table;
use crate::payload::Table;
use crate::rtr::cache::{CacheSession, Offer, Policy, Reply};
use crate::rtr::pdu::{HEADER_LEN, MAX_LEN, Pdu};
use crate::rtr::router::{Event, RouterSession, Settings};
use crate::rtr::{Content, Dialect, Serial, SessionIds, Timers, Version};
use crate::server::status::http::Request;
use crate::transport::proxy;

/// The first byte of an RTR input chooses the settings.
fn settings(byte: u8) -> (Dialect, Version) {
    let dialect =
        [Dialect::Rfc, Dialect::Rfc, Dialect::Draft05, Dialect::Ymbk06][usize::from(byte & 3)];
    (dialect, dialect.limit(Version::ALL[usize::from(!byte >> 2 & 3).min(2)]))
}

/// What we send is a series of whole PDUs, each in its one encoding.
fn sent(mut bytes: &[u8]) -> Vec<Pdu> {
    let mut pdus = Vec::new();
    while let Some(&version) = bytes.first() {
        let version = Version::try_from(version).unwrap();
        let (pdu, len) = Pdu::decode(version, bytes).unwrap().unwrap();
        assert_eq!(pdu.to_bytes(version), bytes[..len]);
        pdus.push(pdu);
        bytes = &bytes[len..];
    }
    pdus
}

fn check_line(text: &str) {
    assert!(!text.is_empty() && !text.contains(char::is_control), "{text:?}");
}

struct Cache(SessionIds);

impl Offer for Cache {
    fn session_ids(&self) -> &SessionIds {
        &self.0
    }

    fn serial(&self) -> Serial {
        Serial(1)
    }

    fn has_table(&self) -> bool {
        true
    }

    fn has_delta(&self, from: Serial) -> bool {
        (1..=3).contains(&self.serial().since(from))
    }
}

pub fn cache(input: &[u8]) -> bool {
    let Some((&byte, input)) = input.split_first() else { return false };
    let (dialect, max_version) = settings(byte);
    let policy = Policy {
        dialect,
        min_version: if byte & 16 == 0 { Version::V0 } else { max_version },
        max_version,
        answers_lower: byte & 32 != 0,
        content: Content::ALL,
        timers: Timers::default(),
        notify_interval: None,
    };
    let cache = Cache(SessionIds::starting_at(100));
    let offer = (byte & 64 == 0).then_some(&cache);
    let replies = |piece_len| {
        let (mut session, mut inbox, mut replies) =
            (CacheSession::default(), Vec::new(), Vec::new());
        for piece in input.chunks(piece_len) {
            inbox.extend(piece);
            while let Some((len, reply)) = session.receive(&inbox, &policy, offer) {
                assert!((HEADER_LEN..=inbox.len()).contains(&len));
                inbox.drain(..len);
                replies.push(reply);
                if let Some(Reply::Refuse { .. } | Reply::Reported { fatal: true, .. }) =
                    replies.last()
                {
                    return replies;
                }
            }
            assert!(inbox.len() < MAX_LEN);
        }
        replies
    };
    let all = replies(usize::MAX);
    assert_eq!(all, replies(3));
    let mut spoken = None;
    for reply in &all {
        if let Reply::Refuse { reason, .. } | Reply::Reported { reason, .. } = reply {
            check_line(reason);
        }
        match reply {
            Reply::Data { version, head, tail, .. } => {
                assert!((policy.min_version..=max_version).contains(version));
                assert_eq!(spoken.get_or_insert(*version), version);
                let framing = sent(&[&head[..], tail].concat());
                assert!(matches!(
                    framing[..],
                    [Pdu::CacheResponse(_), Pdu::EndOfData(_, Serial(1), _)]
                ));
            }
            Reply::CacheReset(pdu) => assert_eq!(sent(pdu), [Pdu::CacheReset]),
            Reply::NoData(pdu) | Reply::Downgrade { pdu, .. } | Reply::Refuse { pdu, .. } => {
                assert!(matches!(sent(pdu)[..], [Pdu::ErrorReport { .. }]) && pdu.len() <= 848);
            }
            Reply::Reported { .. } => {}
        }
    }
    spoken.is_some()
}

pub fn router(input: &[u8]) -> bool {
    let Some((&byte, input)) = input.split_first() else { return false };
    let (dialect, max_version) = settings(byte);
    let (patience, max_records) = (Duration::from_secs(60), if byte & 16 == 0 { 1000 } else { 4 });
    let follow = |piece_len| {
        let settings = Settings {
            max_version,
            dialect,
            max_records,
            patience,
            poll_interval: patience,
            max_refresh: None,
        };
        let (mut session, mut now) = (RouterSession::new(settings), Instant::now());
        let (mut table, mut outcomes) = (Table::default(), Vec::new());
        for connection in input.split(|&byte| byte == b'|') {
            session.connected(now);
            'connection: for piece in connection.chunks(piece_len) {
                session.feed(piece);
                while let Some(outcome) = session.poll(now).transpose() {
                    if let Ok(Event::Synced(diff)) = &outcome {
                        let next = table.with(diff);
                        assert_eq!(&table.diff(&next), diff);
                        check_table(&next);
                        assert!(next.weight() <= max_records);
                        table = next;
                        now = session.deadline().unwrap();
                        // After an early Notify, the deadline is that of the next answer.
                        if session.tick(now).is_err() {
                            outcomes.push(outcome);
                            break 'connection;
                        }
                    }
                    // Only an End of Data changes the table, and by just the difference that it
                    // reports.
                    assert_eq!(session.table(), table);
                    outcomes.push(outcome);
                    if let Some(Err(end)) = outcomes.last() {
                        check_line(&end.to_string());
                        break 'connection;
                    }
                }
            }
            for pdu in sent(&session.take_output()) {
                assert!(matches!(
                    pdu,
                    Pdu::ResetQuery | Pdu::SerialQuery(..) | Pdu::ErrorReport { .. }
                ));
            }
            session.closed("closed".into());
        }
        outcomes
    };
    let outcomes = follow(usize::MAX);
    assert_eq!(outcomes, follow(7));
    outcomes.iter().any(|outcome| matches!(outcome, Ok(Event::Synced(_))))
}

/// Each start of an input that is accepted is either incomplete or gives the same.
fn check_starts<T: Debug, E>(
    input: &[u8],
    parse: impl Fn(&[u8]) -> Result<Option<T>, E>,
) -> Option<T> {
    let whole = parse(input).ok()??;
    for len in (1..input.len()).step_by(input.len() / 32 + 1) {
        let Ok(start) = parse(&input[..len]) else { panic!("the first {len} bytes are refused") };
        assert!(start.is_none_or(|start| format!("{start:?}") == format!("{whole:?}")));
    }
    Some(whole)
}

pub fn http(input: &[u8]) -> bool {
    if let Err(response) = Request::parse(input) {
        assert!([400, 431].contains(&response.status));
    }
    let Some(request) = check_starts(input, Request::parse) else { return false };
    check_line(&request.method);
    assert!(!request.path.contains(['?', ' ', '\r', '\n']));
    assert!(!request.has_flag("all") || request.parameter("all").is_some());
    assert!(request.items("if-none-match").all(|item| !item.contains([',', '\r', '\n'])));
    true
}

pub fn proxy(input: &[u8]) -> bool {
    // The most that is peeked at: a verdict must have come by then.
    let input = &input[..input.len().min(2048)];
    assert!(input.len() < 2048 || proxy::parse(input) != Ok(None));
    let Some((len, router)) = check_starts(input, proxy::parse) else { return false };
    assert_eq!(proxy::parse(&input[..len]), Ok(Some((len, router))));
    assert_eq!(proxy::parse(&input[..len - 1]), Ok(None));
    true
}
