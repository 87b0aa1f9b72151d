//! The records of all CAs together, kept up to date at the cost of what has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::Repository;
use super::outcome::Products;
use super::record_summary::{RecordSummary, Step};
use super::resources::Block;
use crate::payload::{Anchor, Aspa, Entry, Kind, Packed, Records, RouterKey, Timestamp, Vrp};

/// What one CA adds to the table.
#[derive(Clone)]
pub struct Contribution {
    pub products: Arc<Products>,
    /// Its place among the TALs.
    pub anchor: usize,
    /// When the CA's chain ends.
    pub expires: Timestamp,
}

/// When and how it was found that no CA gives some records any more.
pub struct Loss {
    /// On the uptime clock.
    pub since: Duration,
    /// The repository whose update showed it.
    pub cause: Option<Repository>,
}

/// A record that no CA gives any more, and that is still in the table.
pub struct Withdrawal {
    pub loss: Arc<Loss>,
    /// What a CA must hold to give it again.
    pub resource: Block,
    /// Its place among the TALs.
    pub anchor: usize,
    pub expires: Timestamp,
}

/// All records, each with its latest end under each trust anchor.
pub struct Table {
    pub records: Records,
    pub summary: RecordSummary,
    /// By the place among the TALs.
    anchors: Vec<Anchor>,
    vrps: Bookkeeping<Vrp>,
    keys: Bookkeeping<RouterKey>,
    aspas: Bookkeeping<Aspa>,
}

/// What the entries of one kind do not tell.
struct Bookkeeping<T> {
    /// For the records that several objects give, how many of those end at each time.
    duplicates: BTreeMap<(T, Anchor), BTreeMap<Timestamp, usize>>,
    withdrawals: BTreeMap<(T, Anchor), Withdrawal>,
}

/// A kind of record that CAs give.
trait Issued: Kind {
    fn of(products: &Products) -> impl Iterator<Item = (Self, Timestamp)>;

    fn resource(&self) -> Block;
}

impl Issued for Vrp {
    fn of(products: &Products) -> impl Iterator<Item = (Vrp, Timestamp)> {
        products.vrps.iter().map(|&(vrp, expires, _)| (vrp, expires))
    }

    fn resource(&self) -> Block {
        self.prefix().into()
    }
}

impl Issued for RouterKey {
    fn of(products: &Products) -> impl Iterator<Item = (RouterKey, Timestamp)> {
        products.keys.iter().cloned()
    }

    fn resource(&self) -> Block {
        self.asn.into()
    }
}

impl Issued for Aspa {
    fn of(products: &Products) -> impl Iterator<Item = (Aspa, Timestamp)> {
        products.aspas.iter().cloned()
    }

    fn resource(&self) -> Block {
        self.customer().into()
    }
}

/// One update of the table.
struct Update<'a> {
    old: &'a Records,
    anchors: &'a [Anchor],
    /// What is lost, and what is gained.
    changes: &'a [Vec<Contribution>; 2],
    loss: Arc<Loss>,
    must_wait: &'a mut dyn FnMut(&Withdrawal) -> bool,
}

impl Table {
    pub fn new(anchors: Vec<Anchor>) -> Table {
        let records = Records::default();
        Table {
            records,
            summary: RecordSummary::default(),
            anchors,
            vrps: Bookkeeping::new(),
            keys: Bookkeeping::new(),
            aspas: Bookkeeping::new(),
        }
    }

    /// `changes` are what is lost and what is gained. A record that nothing gives any more stays
    /// for as long as `must_wait` says so. Says whether the records have changed.
    pub fn update(
        &mut self,
        changes: &[Vec<Contribution>; 2],
        loss: Loss,
        must_wait: &mut dyn FnMut(&Withdrawal) -> bool,
    ) -> bool {
        let loss = Arc::new(loss);
        let mut update =
            Update { old: &self.records, anchors: &self.anchors, changes, loss, must_wait };
        let vrps = self.vrps.update(&mut update).into_iter();
        let keys = self.keys.update(&mut update).into_iter();
        let aspas = self.aspas.update(&mut update).into_iter();
        let change = Packed::new(vrps, keys, aspas);
        if change.is_empty() {
            return false;
        }
        let new = match self.records == Records::default() {
            true => Records::from_layers([change.clone(), Packed::default()]),
            false => self.records.with(std::slice::from_ref(&change)),
        };
        self.summary = self.summary.after(&Step { old: &self.records, change: &change, new: &new });
        self.records = new;
        true
    }

    pub fn withdrawals_waiting(&self) -> usize {
        self.vrps.withdrawals.len() + self.keys.withdrawals.len() + self.aspas.withdrawals.len()
    }
}

impl<T: Issued> Bookkeeping<T> {
    fn new() -> Self {
        Bookkeeping { duplicates: BTreeMap::new(), withdrawals: BTreeMap::new() }
    }

    /// Gives the entries that change, in order.
    fn update(&mut self, update: &mut Update) -> Vec<Entry<T>> {
        let mut moves = Vec::new();
        for (list, is_gained) in update.changes.iter().zip([false, true]) {
            for Contribution { products, anchor, expires } in list {
                let anchor = update.anchors[*anchor];
                moves.extend(T::of(products).map(|(record, own)| {
                    (Entry { record, anchor, expires: own.min(*expires) }, is_gained)
                }));
            }
        }
        moves.sort_unstable_by(|(a, _), (b, _)| a.order(b));
        let groups = moves.chunk_by(|(a, _), (b, _)| a.order(b).is_eq());
        let mut change: Vec<_> = groups.filter_map(|group| self.apply(group, update)).collect();
        self.withdrawals.retain(|(record, anchor), withdrawal| {
            let must_wait = (update.must_wait)(withdrawal);
            change.extend((!must_wait).then(|| Entry::removal(record.clone(), *anchor)));
            must_wait
        });
        change.sort_by(Entry::order);
        change
    }

    /// `moves` are all about one record under one trust anchor. Gives its entry if that changes.
    fn apply(&mut self, moves: &[(Entry<T>, bool)], update: &Update) -> Option<Entry<T>> {
        let (entry, _) = moves.first()?;
        let key = (entry.record.clone(), entry.anchor);
        let old = update.old.expiry_of(entry);
        let is_given = self.withdrawals.remove(&key).is_none();
        let only = || old.filter(|_| is_given).map(|expires| (expires, 1)).into_iter().collect();
        let mut ends: BTreeMap<_, usize> = self.duplicates.remove(&key).unwrap_or_else(only);
        for (Entry { expires, .. }, is_gained) in moves {
            let count = ends.entry(*expires).or_default();
            *count = count.wrapping_add_signed(if *is_gained { 1 } else { -1 });
        }
        ends.retain(|_, count| *count > 0);
        let Some((&expires, &count)) = ends.last_key_value() else {
            let withdrawal = Withdrawal {
                loss: update.loss.clone(),
                resource: entry.record.resource(),
                anchor: update.anchors.iter().position(|own| *own == entry.anchor)?,
                expires: old?,
            };
            self.withdrawals.insert(key, withdrawal);
            return None;
        };
        if ends.len() > 1 || count > 1 {
            self.duplicates.insert(key, ends);
        }
        (old != Some(expires)).then(|| Entry { expires, ..entry.clone() })
    }
}
