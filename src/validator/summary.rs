//! What a validator tells of its state.

use ipnet::IpNet;

use super::record_summary::RecordSummary;
use super::relying_party::RelyingParty;
use super::tree::Node;
use crate::payload::Vrp;
use crate::payload::validation::{AnchorSummary, Rejection, RoaName, Validation};

/// The ROAs that one question names.
const MAX_ROAS: usize = 256;

/// A summary in the making.
struct Summary {
    validation: Validation,
    /// For each trust anchor, whether it has a VRP for another origin than AS0.
    has_origins: Vec<bool>,
    /// Of rejections, and of warnings.
    most_listed: usize,
}

impl RelyingParty {
    /// It counts all rejections and warnings, and lists `most_listed` of each.
    pub fn validation(&self, most_listed: usize) -> Validation {
        let validation = Validation {
            withdrawals_waiting: self.table.withdrawals_waiting(),
            cache_bytes: self.cache.as_ref().map_or(0, |cache| cache.size()),
            seconds: self.last_pass.unwrap_or_default().as_secs_f64(),
            ..Validation::default()
        };
        let has_origins = vec![false; self.anchors.len()];
        let mut summary = Summary { validation, has_origins, most_listed };
        for (anchor, (followed, root)) in self.anchors.iter().zip(&self.tree.roots).enumerate() {
            summary.validation.anchors.push(AnchorSummary {
                name: followed.anchor.name().into(),
                // A skipped trust anchor is valid and empty, so that its last records are not kept.
                cas: usize::from(root.is_skipped || followed.anchor.is_skipped()),
                rejected: root.refused_count - root.refused.len(),
                ..AnchorSummary::default()
            });
            summary.reject(anchor, &followed.rejected);
        }
        for (_, followed) in self.repositories.iter().filter(|(_, followed)| followed.is_wanted) {
            let Some(anchor) = summary.validation.anchors.get_mut(followed.anchor) else {
                continue;
            };
            anchor.repositories += 1;
            anchor.repositories_failed += usize::from(followed.status.error.is_some());
            summary.reject(followed.anchor, followed.rejection().as_slice());
            summary.validation.repositories.push(followed.status.clone());
        }
        self.tree.nodes().for_each(|(_, node)| summary.add(node));
        for (anchor, root) in self.tree.roots.iter().enumerate() {
            summary.reject(anchor, &root.refused);
        }
        summary.finish()
    }

    pub fn record_summary(&self) -> RecordSummary {
        self.table.summary
    }

    pub fn anchor_names(&self) -> &[String] {
        &self.anchor_names
    }

    /// The ROAs that have a VRP which covers the prefix.
    pub fn roas_covering(&self, prefix: IpNet) -> Vec<RoaName> {
        let covers =
            |vrp: &Vrp| vrp.prefix_len() <= prefix.prefix_len() && vrp.prefix().contains(&prefix);
        let of_node = |node: &'_ Node| {
            let mut names = Vec::new();
            let Some(products) = node.products() else { return names };
            let covering = products.vrps.iter().filter(|(vrp, ..)| covers(vrp));
            names.extend(covering.take(MAX_ROAS).map(|&(vrp, _, roa)| RoaName {
                ta: self.anchors[node.anchor].anchor.name().into(),
                vrp: vrp.to_string(),
                uri: products.roa_uri(roa),
            }));
            names
        };
        self.tree.nodes().flat_map(|(_, node)| of_node(node)).take(MAX_ROAS).collect()
    }
}

impl Summary {
    fn reject(&mut self, anchor: usize, rejections: &[Rejection]) {
        self.validation.anchors[anchor].rejected += rejections.len();
        let room = self.most_listed - self.validation.rejected.len();
        self.validation.rejected.extend(rejections.iter().take(room).cloned());
    }

    fn add(&mut self, node: &Node) {
        let summary = &mut self.validation.anchors[node.anchor];
        let failure = node.outcome.as_ref().and_then(|outcome| outcome.failure.as_ref());
        summary.cas += 1;
        summary.cas_failed += usize::from(node.products().is_none());
        summary.cas_from_cache += usize::from(node.products().is_some() && failure.is_some());
        summary.roas += node.totals.roas;
        summary.aspas += node.totals.aspas;
        summary.router_certificates += node.totals.router_certificates;
        self.has_origins[node.anchor] |= node.totals.has_origins;
        if let Some(products) = node.products().filter(|_| node.totals.has_findings) {
            summary.warnings += products.warnings.len();
            summary.successor = summary.successor.take().or_else(|| products.successor.clone());
            let room = self.most_listed - self.validation.warnings.len();
            self.validation.warnings.extend(products.warnings.iter().take(room).cloned());
            self.reject(node.anchor, &products.rejected);
        }
        self.reject(node.anchor, failure.map_or(&[], std::slice::from_ref));
    }

    fn finish(self) -> Validation {
        let mut validation = self.validation;
        for (anchor, has_origins) in validation.anchors.iter_mut().zip(self.has_origins) {
            anchor.has_only_as0 = anchor.roas > 0 && !has_origins;
        }
        validation.rejected.sort();
        validation.warnings.sort();
        validation.repositories.sort_by(|a, b| a.uri.cmp(&b.uri));
        validation
    }
}
