//! The records of one response, kept apart until its End of Data.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::Fault;
use crate::payload::{Asn, Aspa, Diff, Kind, Record, Records, RouterKey, Skipped, Table, Vrp};
use crate::rtr::ErrorCode;
use crate::rtr::pdu::Action;

#[derive(Default)]
pub struct Changes {
    vrps: Vec<(Vrp, Action)>,
    keys: Vec<(RouterKey, Action)>,
    aspas: Vec<(Asn, Option<Aspa>)>,
    pub skipped: Skipped,
    /// The memory taken, in units of one VRP's.
    pub weight: usize,
}

/// What a response is applied to.
pub enum Base<'a> {
    Table(&'a Records),
    /// The drafts let a prefix be announced again, and count: these are the counts above one.
    Counted(&'a Records, &'a mut BTreeMap<Vrp, usize>),
    /// A table that we do not have, so that nothing can be checked.
    Unknown,
}

impl Changes {
    pub fn push(&mut self, action: Action, record: Record) {
        self.weight += record.weight();
        match record {
            Record::Vrp(vrp) => self.vrps.push((vrp.marked_irr(false), action)),
            Record::Key(key) => self.keys.push((key, action)),
            Record::Aspa(aspa) => self.aspas.push((aspa.customer(), Some(aspa))),
        }
    }

    pub fn withdraw_aspa(&mut self, customer: Asn) {
        self.weight += 1;
        self.aspas.push((customer, None));
    }

    /// Follows each record through its announcements and withdrawals, in any order of records.
    pub fn settle(self, base: Base) -> Result<Diff, Fault> {
        let (table, counts) = match base {
            Base::Table(table) => (Some(table), None),
            Base::Counted(table, counts) => (Some(table), Some(counts)),
            Base::Unknown => (None, None),
        };
        let vrps = settle(self.vrps, table, counts)?;
        let keys = settle(self.keys, table, None)?;
        let aspas = settle_aspas(self.aspas, table)?;
        Ok(Diff {
            added: Table::new(vrps.0, keys.0, aspas.0),
            removed: Table::new(vrps.1, keys.1, aspas.1),
        })
    }
}

/// What is added, and what is removed.
fn settle<T: Kind + Display>(
    mut changes: Vec<(T, Action)>,
    held: Option<&Records>,
    mut counts: Option<&mut BTreeMap<T, usize>>,
) -> Result<(Vec<T>, Vec<T>), Fault> {
    changes.sort_by(|a, b| a.0.cmp(&b.0));
    let (mut added, mut removed) = (Vec::new(), Vec::new());
    for history in changes.chunk_by(|a, b| a.0 == b.0) {
        let (record, first) = &history[0];
        let was_held = held.map_or(*first == Action::Withdraw, |held| {
            held.entries_of::<T>(&record.key()).next().is_some()
        });
        let mut count =
            counts.as_mut().and_then(|counts| counts.remove(record)).unwrap_or(was_held.into());
        for (_, action) in history {
            count = match action {
                Action::Announce if count > 0 && counts.is_none() => {
                    return Err(Fault(
                        ErrorCode::DUPLICATE,
                        format!("{record} is announced twice"),
                    ));
                }
                Action::Announce => count + 1,
                Action::Withdraw => count.checked_sub(1).ok_or_else(|| unknown(record))?,
            };
        }
        if let Some(counts) = counts.as_mut().filter(|_| count > 1) {
            counts.insert(record.clone(), count);
        }
        match (was_held, count) {
            (false, 1..) => added.push(record.clone()),
            (true, 0) => removed.push(record.clone()),
            _ => {}
        }
    }
    Ok((added, removed))
}

/// An announcement replaces the customer's record.
fn settle_aspas(
    mut changes: Vec<(Asn, Option<Aspa>)>,
    held: Option<&Records>,
) -> Result<(Vec<Aspa>, Vec<Aspa>), Fault> {
    changes.sort_by_key(|(customer, _)| *customer);
    let (mut added, mut removed) = (Vec::new(), Vec::new());
    for history in changes.chunk_by(|a, b| a.0 == b.0) {
        let customer = history[0].0;
        let old = match held {
            Some(held) => held.entries_of::<Aspa>(&customer).next().map(|entry| entry.record),
            // Its providers are not known, and a withdrawal is shown without them.
            None => Aspa::new(customer, vec![Asn::ZERO]).ok().filter(|_| history[0].1.is_none()),
        };
        let mut new = old.as_ref();
        for (_, next) in history {
            if new.is_none() && next.is_none() {
                return Err(unknown(&format!("the ASPA of {customer}")));
            }
            new = next.as_ref();
        }
        if new != old.as_ref() {
            added.extend(new.cloned());
            removed.extend(old);
        }
    }
    Ok((added, removed))
}

fn unknown(record: &impl Display) -> Fault {
    Fault(ErrorCode::UNKNOWN_RECORD, format!("{record} is withdrawn but was not announced"))
}
