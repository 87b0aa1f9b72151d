//! Reading the Canonical Cache Representation (draft-ietf-sidrops-rpki-ccr).

use std::convert::Infallible;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{BitString, Captured, Mode, Oid, Tag};
use ipnet::IpNet;

use super::collector::Collector;
use super::write::ccr::{CCR_OID, SHA256_OID};
use crate::payload::{Asn, Aspa, Record, RouterKey, Ski, Timestamp, Vrp};

/// It is read whole. That of the global RPKI has about 20 MB.
const MAX_BYTES: u64 = 1 << 30;
const STATES: [&str; 5] = ["manifest", "ROA payload", "ASPA payload", "trust anchor", "router key"];

/// A record, or why an entry makes none.
type Entries = Vec<Result<Record>>;
type Decoded<T, S> = Result<T, DecodeError<<S as Source>::Error>>;

/// One aspect of a cache, by the number of its field.
struct State {
    number: u8,
    list: Captured,
    hash: Vec<u8>,
}

pub fn is_ccr(head: &[u8]) -> bool {
    head.starts_with(&[0x30])
        && memchr::memmem::find(&head[..head.len().min(24)], &CCR_OID).is_some()
}

pub fn read(input: impl Read, max_bytes: u64, out: &mut Collector) -> Result<()> {
    let most = max_bytes.min(MAX_BYTES);
    let mut bytes = Vec::new();
    input.take(most + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= most, "the CCR has more than {most} bytes");
    let damaged = |error: DecodeError<Infallible>| anyhow!("the CCR is cut or damaged: {error}");
    let (produced, states) = Mode::Der.decode(&bytes[..], content).map_err(damaged)?;
    out.data.generated = Some(produced);
    ensure!(states.iter().any(|state| state.number == 2), "the CCR has no ROA payloads");
    for State { number, list, hash } in states {
        let name = STATES[usize::from(number) - 1];
        ensure!(digest(&SHA256, &list).as_ref() == hash, "the CCR's {name} state has a wrong hash");
        out.data.lists.aspas |= number == 3;
        out.data.lists.keys |= number == 5;
        let mut entries = Entries::new();
        let decoded = list.decode(|list| match number {
            2 => each(list, |set| vrps(set, &mut entries)),
            3 => each(list, |set| aspa(set, &mut entries)),
            5 => each(list, |set| keys(set, &mut entries)),
            _ => list.skip_one().map(drop),
        });
        decoded.map_err(damaged)?;
        for (place, entry) in entries.into_iter().enumerate() {
            match entry {
                Ok(record) => out.add(record, "", Timestamp::NEVER)?,
                Err(cause) => out.skip(format_args!("{name} {}", place + 1), &cause)?,
            }
        }
    }
    Ok(())
}

fn content<S: Source>(outer: &mut Constructed<S>) -> Decoded<(Timestamp, Vec<State>), S> {
    outer.take_sequence(|info| {
        Oid(&CCR_OID).skip_if(info)?;
        info.take_constructed_if(Tag::CTX_0, |content| content.take_sequence(states))
    })
}

fn states<S: Source>(ccr: &mut Constructed<S>) -> Decoded<(Timestamp, Vec<State>), S> {
    ccr.take_opt_constructed_if(Tag::CTX_0, |version| version.skip_u8_if(0))?;
    ccr.take_sequence(|algorithm| {
        Oid(&SHA256_OID).skip_if(algorithm).and_then(|()| algorithm.skip_all())
    })?;
    let time = ccr.take_primitive_if(Tag::GENERALIZED_TIME, |time| time.take_all())?;
    let produced = Timestamp::parse_asn1(&time).ok_or_else(|| ccr.content_err("a bad time"))?;
    let mut states = Vec::new();
    for number in 1..=5 {
        states.extend(ccr.take_opt_constructed_if(Tag::ctx(number.into()), |field| {
            field.take_sequence(|state| {
                let list = state.capture_one()?;
                state.take_opt_primitive_if(Tag::GENERALIZED_TIME, |time| time.skip_all())?;
                Ok(State { number, list, hash: octets(state)? })
            })
        })?);
    }
    // Later versions of the draft may add states.
    ccr.skip_all().map(|()| (produced, states))
}

/// Visits each sequence within the sequence that is next.
fn each<S: Source>(
    outer: &mut Constructed<S>,
    mut visit: impl FnMut(&mut Constructed<S>) -> Decoded<(), S>,
) -> Decoded<(), S> {
    outer.take_sequence(|list| {
        while list.take_opt_sequence(&mut visit)?.is_some() {}
        Ok(())
    })
}

fn octets<S: Source>(outer: &mut Constructed<S>) -> Decoded<Vec<u8>, S> {
    outer.take_primitive_if(Tag::OCTET_STRING, |octets| Ok(octets.take_all()?.to_vec()))
}

fn vrps<S: Source>(set: &mut Constructed<S>, entries: &mut Entries) -> Decoded<(), S> {
    let asn = Asn(set.take_u32()?);
    each(set, |family| {
        let identifier = octets(family)?;
        each(family, |address| {
            let prefix = prefix(&identifier, &BitString::take_from(address)?);
            let max_len = address.take_opt_u8()?;
            entries.push(prefix.and_then(|prefix| {
                Ok(Record::Vrp(Vrp::new(prefix, max_len, asn).context(prefix)?))
            }));
            Ok(())
        })
    })
}

fn prefix(family: &[u8], bits: &BitString) -> Result<IpNet> {
    let mut octets = [0; 16];
    octets.iter_mut().zip(bits.octets()).for_each(|(place, octet)| *place = octet);
    let address: IpAddr = match family {
        [0, 1] => Ipv4Addr::new(octets[0], octets[1], octets[2], octets[3]).into(),
        [0, 2] => Ipv6Addr::from(octets).into(),
        _ => anyhow::bail!("an unknown address family"),
    };
    let prefix = u8::try_from(bits.bit_len()).ok().and_then(|len| IpNet::new(address, len).ok());
    prefix.context("the prefix is too long")
}

fn aspa<S: Source>(set: &mut Constructed<S>, entries: &mut Entries) -> Decoded<(), S> {
    let customer = Asn(set.take_u32()?);
    let providers = set.take_sequence(|list| {
        std::iter::from_fn(|| list.take_opt_u32().transpose()).map(|asn| asn.map(Asn)).collect()
    })?;
    entries.push(Aspa::new(customer, providers).map(Record::Aspa).context(customer));
    Ok(())
}

fn keys<S: Source>(set: &mut Constructed<S>, entries: &mut Entries) -> Decoded<(), S> {
    let asn = Asn(set.take_u32()?);
    each(set, |key| {
        let ski = Ski::try_from(&octets(key)?[..]);
        let spki = key.capture_one()?;
        entries.push(
            ski.and_then(|ski| RouterKey::new(asn, ski, &spki))
                .map(Record::Key)
                .map_err(Into::into),
        );
        Ok(())
    })
}
