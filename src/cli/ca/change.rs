//! The commands that change what an authority wants.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use rpki::crypto::KeyIdentifier;

use super::print;
use crate::ca::{self, Block, Home, Name, Product, RoaPrefix, State};
use crate::config::Span;
use crate::payload::Asn;

#[derive(Subcommand)]
pub enum Change {
    /// Create a child CA
    Issue {
        name: Name,
        /// Prefixes, AS numbers and ranges that the parent holds
        #[arg(required = true)]
        resources: Vec<Block>,
        /// [default: the first CA]
        #[arg(long, value_name = "CA")]
        parent: Option<Name>,
    },
    /// Give a CA a new certificate for the same key
    Reissue {
        ca: Name,
        /// All that it is to hold [default: what it holds]
        resources: Vec<Block>,
    },
    /// Revoke a child CA and delete its key, or remove a publisher
    Revoke {
        ca: Name,
        /// Also if it has issued something, which then ends with it
        #[arg(long)]
        recursive: bool,
        /// Remove the publisher of this name, with all its files
        #[arg(long, conflicts_with = "recursive")]
        publisher: bool,
    },
    /// Start to change a CA's key; later publications take the further steps
    Roll {
        ca: Name,
        /// How long relying parties get to see each step
        #[arg(long, value_name = "DURATION", default_value = "24h")]
        staging: Span,
    },
    /// Add or revoke ROAs
    #[command(subcommand)]
    Roa(Roa),
    /// Add or revoke an ASPA
    #[command(subcommand)]
    Aspa(Aspa),
    /// Add or revoke a BGPsec router certificate
    #[command(subcommand)]
    Router(Router),
}

#[derive(Subcommand)]
pub enum Roa {
    /// Add a ROA for each prefix
    Add(Origins),
    /// Revoke the ROA of each prefix
    Revoke(Origins),
}

#[derive(clap::Args)]
pub struct Origins {
    ca: Name,
    asn: Asn,
    /// Such as 10.1.0.0/16, or 10.1.0.0/16-24 with a maximum length
    #[arg(required = true)]
    prefixes: Vec<RoaPrefix>,
}

impl Origins {
    fn roas(&self) -> impl Iterator<Item = Product> {
        self.prefixes.iter().map(|&prefix| Product::Roa { asn: self.asn, prefix })
    }
}

#[derive(Subcommand)]
pub enum Aspa {
    /// Name all the providers of a customer, in place of any named before
    Add {
        ca: Name,
        customer: Asn,
        /// AS0 alone says that there is none
        #[arg(required = true)]
        providers: Vec<Asn>,
    },
    /// Revoke the ASPA of a customer
    Revoke { ca: Name, customer: Asn },
}

#[derive(Subcommand)]
pub enum Router {
    /// Certify a router's key, and print its SKI
    Add {
        ca: Name,
        asn: Asn,
        /// A P-256 public key or a certificate request, in PEM or DER
        key: PathBuf,
    },
    /// Revoke the certificate of a key
    Revoke { ca: Name, asn: Asn, ski: KeyIdentifier },
}

pub fn apply(out: &mut impl Write, home: &Home, state: &mut State, change: Change) -> Result<()> {
    match change {
        Change::Issue { name, resources, parent } => {
            let parent = parent.unwrap_or_else(|| state.top.clone());
            state.issue(name, parent, resources.into())
        }
        Change::Reissue { ca, resources } => {
            state.reissue(&ca, (!resources.is_empty()).then(|| resources.into()))
        }
        Change::Revoke { ca, publisher: true, .. } => state.revoke_publisher(&ca),
        Change::Revoke { ca, recursive, .. } => state.revoke_ca(&ca, recursive),
        Change::Roll { ca, staging } => {
            state.roll(&ca, staging, || home.new_key())?;
            Ok(print::rollovers(out, state)?)
        }
        Change::Roa(Roa::Add(origins)) => {
            origins.roas().try_for_each(|roa| state.add(&origins.ca, roa))
        }
        Change::Roa(Roa::Revoke(origins)) => origins.roas().try_for_each(|roa| {
            state.revoke_product(&origins.ca, &roa.file_name(), &roa.to_string())
        }),
        Change::Aspa(Aspa::Add { ca, customer, providers }) => {
            state.add(&ca, Product::aspa(customer, providers)?)
        }
        Change::Aspa(Aspa::Revoke { ca, customer }) => state.revoke_product(
            &ca,
            &Product::aspa_file_name(customer),
            &format!("aspa {customer}"),
        ),
        Change::Router(Router::Add { ca, asn, key }) => {
            let key = ca::read_router_key(&key)?;
            writeln!(out, "{}", key.key_identifier())?;
            state.add(&ca, Product::Router { asn, key })
        }
        Change::Router(Router::Revoke { ca, asn, ski }) => state.revoke_product(
            &ca,
            &Product::router_file_name(asn, ski),
            &format!("router {asn} {ski}"),
        ),
    }
}
