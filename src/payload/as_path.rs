//! Verifying an AS path against the ASPAs (draft-ietf-sidrops-aspa-verification).

use std::fmt;

use itertools::Itertools;
use serde::Serialize;

use super::{Asn, Table};

/// What the neighbour that sent a route is to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    /// Its paths may only go up; also called upstream verification
    #[value(alias = "upstream")]
    Customer,
    /// Likewise
    Peer,
    /// A route server; likewise
    Rs,
    /// A client of our route server; likewise
    RsClient,
    /// Its paths may go up and then down; also called downstream verification
    #[value(alias = "downstream")]
    Provider,
}

/// What the ASPAs say of one AS as the provider of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Attestation {
    Provider,
    NotProvider,
    NoAspa,
}

/// The verdict on a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PathValidity {
    Valid,
    Invalid,
    Unknown,
}

/// Two neighbours on a path. The route went `from` one `to` the other.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Hop {
    pub from: Asn,
    pub to: Asn,
    /// Of `to`, by `from`.
    pub up: Attestation,
    /// Of `from`, by `to`.
    pub down: Attestation,
}

impl fmt::Display for PathValidity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Attestation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Attestation::Provider => "yes",
            Attestation::NotProvider => "no",
            Attestation::NoAspa => "no ASPA",
        })
    }
}

/// `path` has the neighbour first, and the hops have the origin first.
pub fn hops(path: &[Asn], table: &Table) -> Vec<Hop> {
    let attestation = |customer, provider| match table.aspa_of(customer) {
        None => Attestation::NoAspa,
        Some(aspa) if provider != Asn::ZERO && aspa.providers().contains(&provider) => {
            Attestation::Provider
        }
        Some(_) => Attestation::NotProvider,
    };
    let hop = |(from, to)| Hop { from, to, up: attestation(from, to), down: attestation(to, from) };
    path.iter().rev().copied().dedup().tuple_windows().map(hop).collect()
}

pub fn verify(hops: &[Hop], role: Role) -> PathValidity {
    let ramps_meet = |may_pass: fn(Attestation) -> bool| {
        let up = hops.iter().take_while(|hop| may_pass(hop.up)).count();
        let down = hops.iter().rev().take_while(|hop| may_pass(hop.down)).count();
        match role {
            // One hop between peers may join the two.
            Role::Provider => up + down + 1 >= hops.len(),
            _ => up == hops.len(),
        }
    };
    if ramps_meet(|attestation| attestation == Attestation::Provider) {
        PathValidity::Valid
    } else if ramps_meet(|attestation| attestation != Attestation::NotProvider) {
        PathValidity::Unknown
    } else {
        PathValidity::Invalid
    }
}
