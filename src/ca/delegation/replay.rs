//! Refusing a message that was seen before (RFC 6492, 3.1.2). Signing times may not go back, and
//! within one second a signature counts only once.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;

use anyhow::{Context, Result, ensure};
use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{Mode, OctetString, Oid, Tag};
use rpki::rrdp::Hash;
use serde::{Deserialize, Serialize};

use crate::ca::Home;
use crate::ca::publish::SKEW;
use crate::payload::Timestamp;
use crate::store;

const FORMAT: u32 = 1;
const SIGNING_TIME_OID: &[u8] = &[42, 134, 72, 134, 247, 13, 1, 9, 5];

/// The content of `messages.json`. It is apart from the state, which a refused request leaves
/// alone.
#[derive(Serialize, Deserialize)]
struct Seen {
    format: u32,
    parties: BTreeMap<String, Newest>,
}

/// The messages of one party's newest second.
#[derive(Default, Serialize, Deserialize)]
struct Newest {
    time: Timestamp,
    signatures: Vec<Hash>,
}

impl Newest {
    fn admit(&mut self, time: Timestamp, signature: Hash, now: Timestamp) -> Result<()> {
        let latest = now + 2 * SKEW;
        ensure!(time <= latest, "it is dated {time}, which is in the future");
        // A time that is still to come was noted under a wrong clock.
        if time > self.time || self.time > latest {
            *self = Newest { time, signatures: Vec::new() };
        }
        ensure!(
            time == self.time && !self.signatures.contains(&signature),
            "it is a replay, or older than the last message"
        );
        self.signatures.push(signature);
        Ok(())
    }
}

/// The message's signature must have been checked. It is durably noted before it has any effect.
pub fn admit(home: &Home, party: &str, cms: &[u8]) -> Result<()> {
    let signed = Mode::Ber.decode(cms, time_and_signature).ok();
    let (time, signature) = signed
        .and_then(|(time, signature)| Some((time?, signature)))
        .context("it has no signing time")?;
    let path = home.private().join("messages.json");
    let context = || format!("cannot use {}", path.display());
    let mut seen = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Seen { format: FORMAT, parties: BTreeMap::new() }
        }
        json => serde_json::from_slice(&json.with_context(context)?).with_context(context)?,
    };
    ensure!(seen.format == FORMAT, "{}: its format is {}", context(), seen.format);
    seen.parties.entry(party.into()).or_default().admit(time, signature, Timestamp::now())?;
    store::replace(&path, &serde_json::to_vec(&seen)?, 0o600).with_context(context)
}

type Decoded<T, S> = Result<T, DecodeError<<S as Source>::Error>>;

/// The rpki crate checks both, and shows neither.
fn time_and_signature<S: Source>(
    outer: &mut Constructed<S>,
) -> Decoded<(Option<Timestamp>, Hash), S> {
    outer.take_sequence(|info| {
        info.skip_one()?;
        info.take_constructed_if(Tag::CTX_0, |content| {
            content.take_sequence(|signed_data| {
                // The version, the algorithms, the content, the certificate and the CRL.
                (0..5).try_for_each(|_| signed_data.skip_one().map(drop))?;
                signed_data.take_set(|signers| signers.take_sequence(signer_info))
            })
        })
    })
}

fn signer_info<S: Source>(info: &mut Constructed<S>) -> Decoded<(Option<Timestamp>, Hash), S> {
    // The version, the key identifier and the algorithm.
    (0..3).try_for_each(|_| info.skip_one().map(drop))?;
    let mut time = None;
    let mut attribute = |attribute: &mut Constructed<S>| {
        if Oid::take_from(attribute)?.as_ref() == SIGNING_TIME_OID {
            time = Timestamp::parse_asn1(
                &attribute.take_set(|values| values.take_primitive(|_, text| text.take_all()))?,
            );
        }
        attribute.skip_all()
    };
    info.take_constructed_if(Tag::CTX_0, |attributes| {
        while attributes.take_opt_sequence(&mut attribute)?.is_some() {}
        Ok(())
    })?;
    info.skip_one()?;
    Ok((time, Hash::from_data(&OctetString::take_from(info)?.to_bytes())))
}

#[test]
fn times_may_not_go_back_unless_the_clock_was_wrong() {
    let mut newest = Newest::default();
    let mut admits = |time, signature: &[u8], now| {
        newest.admit(Timestamp(time), Hash::from_data(signature), Timestamp(now)).is_ok()
    };
    assert!(admits(100, b"a", 100) && admits(100, b"b", 100));
    assert!(!admits(100, b"a", 101) && !admits(99, b"c", 101) && !admits(9000, b"d", 101));
    assert!(admits(9000, b"d", 9000) && admits(102, b"e", 102));
}
