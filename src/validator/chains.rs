//! When records end. A CA that is certified twice in the same way is visited once, or a ladder of
//! such would take for ever. It lasts as long as its best chain, which is known only when the walk
//! is over.

use std::collections::{BinaryHeap, HashMap};
use std::ops::Range;

use super::ca::Ca;
use crate::payload::{Dataset, Entry, Timestamp};

#[derive(Default)]
pub struct Chains {
    places: HashMap<(usize, String), usize>,
    nodes: Vec<Node>,
    roots: Vec<Link>,
}

/// When a certificate, or the point that publishes it, ends; and its CA's place in `nodes`.
type Link = (Timestamp, usize);

#[derive(Default)]
struct Node {
    children: Vec<Link>,
    /// Its VRPs, router keys and ASPAs in the dataset.
    records: [Range<usize>; 3],
}

impl Chains {
    /// Says whether the CA is new.
    pub fn link(&mut self, ca: &Ca) -> bool {
        let next = self.nodes.len();
        let place = *self.places.entry(key(ca)).or_insert(next);
        if place == next {
            self.nodes.push(Node::default());
        }
        match ca.ancestors().next().and_then(|parent| self.node(parent)) {
            Some(parent) => parent.children.push((ca.expires, place)),
            None => self.roots.push((ca.expires, place)),
        }
        place == next
    }

    /// Notes which records `add` appends.
    pub fn record(&mut self, ca: &Ca, data: &mut Dataset, add: impl FnOnce(&mut Dataset)) {
        let lengths = |data: &Dataset| [data.vrps.len(), data.keys.len(), data.aspas.len()];
        let before = lengths(data);
        add(data);
        if let Some(node) = self.node(ca) {
            node.records = [0, 1, 2].map(|kind| before[kind]..lengths(data)[kind]);
        }
    }

    /// Takes the CAs that last longest first, so the first way to each is its best.
    pub fn shorten(mut self, data: &mut Dataset) {
        fn cut<T>(entries: &mut [Entry<T>], end: Timestamp) {
            entries.iter_mut().for_each(|entry| entry.expires = entry.expires.min(end));
        }
        let mut open = BinaryHeap::from(self.roots);
        while let Some((end, place)) = open.pop() {
            let Node { children, records: [vrps, keys, aspas] } =
                std::mem::take(&mut self.nodes[place]);
            cut(&mut data.vrps[vrps], end);
            cut(&mut data.keys[keys], end);
            cut(&mut data.aspas[aspas], end);
            open.extend(children.into_iter().map(|(own, child)| (own.min(end), child)));
        }
    }

    fn node(&mut self, ca: &Ca) -> Option<&mut Node> {
        self.places.get(&key(ca)).map(|&place| &mut self.nodes[place])
    }
}

fn key(ca: &Ca) -> (usize, String) {
    (ca.anchor, ca.subject.identity.clone())
}
