//! The CAs that can be reached from the trust anchors, each with the outcome of its last visit.
//!
//! The tree's shape follows from those outcomes alone, so the order of visits plays no part. A CA
//! that is certified twice in the same way is one node, or a ladder of such would take for ever.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use itertools::Itertools;
use slab::Slab;

use super::Limits;
use super::ca::{Ca, Chain, Subject};
use super::outcome::{Outcome, Products, Totals, Usage};
use super::table::Contribution;
use crate::config::Skip;
use crate::payload::Timestamp;
use crate::payload::validation::Rejection;

/// Of each trust anchor's refused certificates, this many are listed. All are counted.
const MAX_REFUSALS: usize = 10_000;

/// Names a node until the tree is next resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(usize);

/// One CA.
pub struct Node {
    pub ca: Arc<Ca>,
    /// Its place among the TALs.
    pub anchor: usize,
    /// Its claim on the limits. A trust anchor has 1, and each CA divides its own equally among
    /// its children, so a flood of CAs weakens only itself.
    pub share: f64,
    /// Absent until it has been visited.
    pub outcome: Option<Outcome>,
    /// Of `outcome`.
    pub totals: Totals,
    pub is_due: bool,
    parent: Option<NodeId>,
    /// When its best chain ends.
    expires: Timestamp,
    /// What the table has of it.
    contributed: Option<Contribution>,
}

impl Node {
    pub fn products(&self) -> Option<&Arc<Products>> {
        self.outcome.as_ref()?.products.as_ref()
    }

    fn usage(&self) -> Usage {
        self.products().map_or(Usage::default(), |products| products.usage)
    }

    fn has_children(&self) -> bool {
        self.products().is_some_and(|products| !products.children.is_empty())
    }
}

/// A CA that does not publish where its issuer does, and all below it that publish beside it.
pub struct Branch {
    pub top: NodeId,
    /// The highest CA in its chain that does not publish where its trust anchor does.
    pub delegation: Option<NodeId>,
    pub nodes: Vec<NodeId>,
}

/// What hangs on one trust anchor.
#[derive(Default)]
pub struct Root {
    ca: Option<Arc<Ca>>,
    /// By [`Subject::identity`].
    ids: HashMap<String, NodeId>,
    /// Valid certificates that have no place in the tree.
    pub refused: Vec<Rejection>,
    pub refused_count: usize,
    /// Whether the trust anchor's own publication point is listed in `skip`.
    pub is_skipped: bool,
}

/// All CAs under all trust anchors.
pub struct Tree {
    nodes: Slab<Node>,
    pub roots: Vec<Root>,
    /// For each trust anchor, those with the largest share come first.
    pub branches: Vec<Branch>,
    usage: Usage,
    /// How many nodes are due.
    due: usize,
    is_resolved: bool,
    /// What the table still has of nodes that are gone.
    retired: Vec<Contribution>,
    has_changed: bool,
}

/// One search from a trust anchor down.
#[derive(Default)]
struct Search {
    /// With the place of each one's branch.
    reached: HashMap<NodeId, usize>,
    /// The CAs whose children are still to be admitted, by the share of those.
    issuers: BinaryHeap<(u64, Reverse<usize>, NodeId)>,
    /// Each admitted certificate with its end, by its issuer.
    links: HashMap<Option<NodeId>, Vec<(Timestamp, NodeId)>>,
}

impl std::ops::Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }
}

impl Tree {
    pub fn new(anchors: usize) -> Tree {
        Tree {
            nodes: Slab::new(),
            roots: (0..anchors).map(|_| Root::default()).collect(),
            branches: Vec::new(),
            usage: Usage::default(),
            due: 0,
            is_resolved: true,
            retired: Vec::new(),
            has_changed: false,
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes.iter().map(|(key, node)| (NodeId(key), node))
    }

    /// The nearest first.
    pub fn ancestors(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(self[id].parent, |&above| self[above].parent)
    }

    pub fn chain(&self, id: NodeId) -> Chain {
        let issuers = self.ancestors(id).map(|above| self[above].ca.clone()).collect();
        Chain { ca: self[id].ca.clone(), issuers }
    }

    pub fn set_root(&mut self, anchor: usize, ca: Option<Arc<Ca>>) {
        let root = &mut self.roots[anchor];
        if root.ca.as_ref().map(|ca| &ca.der) != ca.as_ref().map(|ca| &ca.der) {
            root.ca = ca;
            self.is_resolved = false;
        }
    }

    pub fn make_due(&mut self, ids: impl IntoIterator<Item = NodeId>) {
        for id in ids {
            let node = &mut self.nodes[id.0];
            self.due += usize::from(!node.is_due);
            node.is_due = true;
        }
    }

    pub fn has_due_nodes(&self) -> bool {
        debug_assert_eq!(self.due, self.nodes().filter(|(_, node)| node.is_due).count());
        self.due > 0
    }

    pub fn set_outcome(&mut self, id: NodeId, outcome: Outcome) {
        let node = &mut self.nodes[id.0];
        let old = node.usage();
        self.is_resolved &= !node.has_children();
        node.totals = outcome.totals();
        node.outcome = Some(outcome);
        self.due -= usize::from(node.is_due);
        node.is_due = false;
        self.is_resolved &= !node.has_children();
        self.usage.records = self.usage.records + node.usage().records - old.records;
        self.usage.bytes = self.usage.bytes + node.usage().bytes - old.bytes;
        self.has_changed = true;
    }

    /// Rejects the points that use most for their share, until the rest fits.
    pub fn enforce(&mut self, limits: &Limits) {
        let Limits { records, tree_bytes, .. } = *limits;
        self.reject_excess(
            |usage| usage.records,
            records,
            || anyhow!("its records would exceed input-records ({records})"),
        );
        self.reject_excess(
            |usage| usage.bytes,
            tree_bytes,
            || anyhow!("the tree would take more than {tree_bytes} bytes with it"),
        );
    }

    fn reject_excess(
        &mut self,
        amount: fn(Usage) -> usize,
        most: usize,
        error: impl Fn() -> anyhow::Error,
    ) {
        if amount(self.usage) <= most {
            return;
        }
        let excess = |node: &Node| amount(node.usage()) as f64 / node.share;
        let ranked = self.nodes().sorted_by(|(_, a), (_, b)| excess(b).total_cmp(&excess(a)));
        for id in ranked.map(|(id, _)| id).collect_vec() {
            if amount(self.usage) <= most {
                break;
            }
            self.set_outcome(id, Outcome::failed(&self[id].ca.subject.manifest, &error()));
        }
    }

    /// Brings the shape up to date with the outcomes. New nodes are due.
    pub fn resolve(&mut self, limits: &Limits, skip: &[Skip]) {
        if std::mem::replace(&mut self.is_resolved, true) {
            return;
        }
        self.has_changed = true;
        self.branches.clear();
        for anchor in 0..self.roots.len() {
            let search = self.search(anchor, limits, skip);
            let gone = self.roots[anchor].ids.extract_if(|_, id| !search.reached.contains_key(id));
            for (_, id) in gone {
                let node = self.nodes.remove(id.0);
                self.usage.records -= node.usage().records;
                self.usage.bytes -= node.usage().bytes;
                self.due -= usize::from(node.is_due);
                self.retired.extend(node.contributed);
            }
            self.set_expiry(search.links);
        }
    }

    /// Admits the CAs with the largest share first.
    fn search(&mut self, anchor: usize, limits: &Limits, skip: &[Skip]) -> Search {
        let mut search = Search::default();
        let root = &mut self.roots[anchor];
        search.reached.reserve(root.ids.len());
        root.refused.clear();
        root.refused_count = 0;
        root.is_skipped = false;
        let Some(ca) = root.ca.clone() else { return search };
        root.is_skipped = check_skip(&ca.subject, skip).is_err();
        let admit_all =
            |tree: &mut Tree, search: &mut Search, parent: Option<NodeId>, children: &[Arc<Ca>]| {
                let chain = parent.map(|parent| tree.chain(parent));
                let above = chain.iter().flat_map(|chain| chain.issuers.iter().chain([&chain.ca]));
                let keys = above.map(|ca| &*ca.subject.key).collect_vec();
                let share = parent.map_or(1.0, |parent| tree[parent].share) / children.len() as f64;
                for ca in children {
                    let admitted = check_skip(&ca.subject, skip)
                        .and_then(|()| check_chain(&ca.subject, &keys, limits))
                        .and_then(|()| tree.admit(search, anchor, parent, ca, share, limits));
                    if let Err(error) = admitted {
                        tree.roots[anchor].refuse(&ca.subject, &error);
                    }
                }
            };
        admit_all(self, &mut search, None, &[ca]);
        while let Some((.., parent)) = search.issuers.pop() {
            let products = self[parent].products().cloned().unwrap_or_default();
            admit_all(self, &mut search, Some(parent), &products.children);
        }
        search
    }

    fn admit(
        &mut self,
        search: &mut Search,
        anchor: usize,
        parent: Option<NodeId>,
        ca: &Arc<Ca>,
        share: f64,
        limits: &Limits,
    ) -> Result<()> {
        let known = self.roots[anchor].ids.get(&ca.subject.identity).copied();
        if let Some(id) = known.filter(|id| search.reached.contains_key(id)) {
            search.links.entry(parent).or_default().push((ca.expires, id));
            return Ok(());
        }
        let most = limits.cas_per_anchor;
        ensure!(search.reached.len() < most, "its trust anchor has more than {most} CAs");
        let id = known.unwrap_or_else(|| self.insert(anchor, ca));
        let node = &mut self.nodes[id.0];
        node.ca = ca.clone();
        node.parent = parent;
        node.share = share;
        if let Some(products) = node.products().filter(|_| node.has_children()) {
            // Positive numbers sort as their bits do.
            let rank = (share / products.children.len() as f64).to_bits();
            search.issuers.push((rank, Reverse(search.reached.len()), id));
        }
        let branch = self.join_branch(id, parent.map(|parent| search.reached[&parent]));
        search.reached.insert(id, branch);
        search.links.entry(parent).or_default().push((ca.expires, id));
        Ok(())
    }

    fn insert(&mut self, anchor: usize, ca: &Arc<Ca>) -> NodeId {
        let id = NodeId(self.nodes.insert(Node {
            ca: ca.clone(),
            anchor,
            share: 0.0,
            outcome: None,
            totals: Totals::default(),
            is_due: true,
            parent: None,
            expires: Timestamp(0),
            contributed: None,
        }));
        self.due += 1;
        self.roots[anchor].ids.insert(ca.subject.identity.clone(), id);
        id
    }

    /// Gives the place of the node's branch. `above` is that of its parent's.
    fn join_branch(&mut self, id: NodeId, above: Option<usize>) -> usize {
        let subject = &self[id].ca.subject;
        if let Some(branch) = above.filter(|_| subject.delegated.is_none()) {
            self.branches[branch].nodes.push(id);
            return branch;
        }
        let delegation = above.and_then(|above| {
            let Branch { top, delegation, .. } = self.branches[above];
            let is_elsewhere =
                subject.notify.is_none() || subject.notify != self[top].ca.subject.notify;
            delegation.or(is_elsewhere.then_some(id))
        });
        self.branches.push(Branch { top: id, delegation, nodes: vec![id] });
        self.branches.len() - 1
    }

    /// Takes the chains that last longest first, so the first way to each CA is its best.
    fn set_expiry(&mut self, mut links: HashMap<Option<NodeId>, Vec<(Timestamp, NodeId)>>) {
        let mut open = BinaryHeap::from(links.remove(&None).unwrap_or_default());
        let mut done = HashSet::new();
        while let Some((expires, id)) = open.pop() {
            if done.insert(id) {
                self.nodes[id.0].expires = expires;
                let children = links.remove(&Some(id)).into_iter().flatten();
                open.extend(children.map(|(own, child)| (own.min(expires), child)));
            }
        }
    }

    /// What the table is to lose and to gain, since the last call.
    pub fn take_changes(&mut self) -> [Vec<Contribution>; 2] {
        let mut lost = std::mem::take(&mut self.retired);
        let mut gained = Vec::new();
        if std::mem::take(&mut self.has_changed) {
            for (_, node) in &mut self.nodes {
                let (anchor, expires) = (node.anchor, node.expires);
                let old =
                    node.contributed.as_ref().map(|old| (Arc::as_ptr(&old.products), old.expires));
                if old != node.products().map(|products| (Arc::as_ptr(products), expires)) {
                    let products = node.products().cloned();
                    let present =
                        products.map(|products| Contribution { products, anchor, expires });
                    gained.extend(present.clone());
                    lost.extend(std::mem::replace(&mut node.contributed, present));
                }
            }
        }
        [lost, gained]
    }
}

impl Root {
    fn refuse(&mut self, subject: &Subject, error: &anyhow::Error) {
        self.refused_count += 1;
        if self.refused.len() < MAX_REFUSALS {
            self.refused.push(Rejection::new(&subject.manifest, error));
        }
    }
}

fn check_skip(Subject { key, manifest, notify, .. }: &Subject, skip: &[Skip]) -> Result<()> {
    let mut names =
        [key, manifest.authority()].into_iter().chain(notify.iter().map(|uri| uri.authority()));
    match names.find(|name| skip.iter().any(|skip| skip.matches(name))) {
        Some(name) => bail!("{name} is listed in skip"),
        None => Ok(()),
    }
}

/// `keys` are those of all CAs above it.
fn check_chain(subject: &Subject, keys: &[&str], limits: &Limits) -> Result<()> {
    ensure!(!keys.contains(&&*subject.key), "its CA's key is already in its chain");
    ensure!(keys.len() < limits.depth, "its CA is more than {} deep", limits.depth);
    Ok(())
}
