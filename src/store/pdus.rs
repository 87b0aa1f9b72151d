//! Records that are stored as version 2 PDUs.

use anyhow::{Context, Result, bail};

use crate::payload::{Aspa, Record, RouterKey, Table, Vrp};
use crate::rtr::Version;
use crate::rtr::pdu::{self, Action, Header, Kind, Pdu};

/// Records in the order in which they were read.
#[derive(Default)]
pub struct Lists {
    pub vrps: Vec<Vrp>,
    pub keys: Vec<RouterKey>,
    pub aspas: Vec<Aspa>,
}

impl Lists {
    pub fn into_table(self) -> Table {
        Table::new(self.vrps, self.keys, self.aspas)
    }
}

pub fn write_announcements(table: &Table) -> Vec<u8> {
    let mut out = Vec::new();
    table
        .vrps()
        .iter()
        .for_each(|vrp| pdu::encode_vrp(Version::V2, Action::Announce, vrp, &mut out));
    let keys = table.keys().iter().cloned().map(Record::Key);
    for record in keys.chain(table.aspas().iter().cloned().map(Record::Aspa)) {
        Pdu::Payload(Action::Announce, record).encode(Version::V2, &mut out);
    }
    out
}

/// The withdrawn and the announced records. The withdrawal of an ASPA names none.
pub fn read_all(mut bytes: &[u8]) -> Result<[Lists; 2]> {
    let mut lists: [Lists; 2] = Default::default();
    while !bytes.is_empty() {
        let Some((action, record)) = read_one(&mut bytes)? else { continue };
        let lists = &mut lists[action as usize];
        match record {
            Record::Vrp(vrp) => lists.vrps.push(vrp),
            Record::Key(key) => lists.keys.push(key),
            Record::Aspa(aspa) => lists.aspas.push(aspa),
        }
    }
    Ok(lists)
}

pub fn read_announcements(bytes: &[u8]) -> Result<Table> {
    let [_, announced] = read_all(bytes)?;
    Ok(announced.into_table())
}

/// Those of some announcements for which `is_wanted` holds.
pub fn read_wanted(mut bytes: &[u8], is_wanted: &dyn Fn(&Record) -> bool) -> Result<Table> {
    let pdus = std::iter::from_fn(|| (!bytes.is_empty()).then(|| read_one(&mut bytes)));
    itertools::process_results(pdus, |pdus| {
        pdus.flatten().map(|(_, record)| record).filter(is_wanted).collect()
    })
}

/// Takes the first PDU off `bytes`.
#[inline]
pub fn read_one(bytes: &mut &[u8]) -> Result<Option<(Action, Record)>> {
    let header = Header::read(bytes).context("a PDU is cut")?;
    let kind = header.check(Version::V2)?;
    let one = bytes.split_off(..header.len).context("a PDU is cut")?;
    if let Kind::Ipv4Prefix | Kind::Ipv6Prefix = kind {
        let (action, vrp) = pdu::decode_vrp(one)?;
        return Ok(Some((action, Record::Vrp(vrp))));
    }
    match Pdu::decode(Version::V2, one)? {
        Some((Pdu::Payload(action, record), _)) => Ok(Some((action, record))),
        Some((Pdu::AspaWithdrawal(_), _)) => Ok(None),
        _ => bail!("a PDU is not a record"),
    }
}
