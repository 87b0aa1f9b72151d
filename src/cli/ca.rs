use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use rpki::crypto::KeyIdentifier;

use super::layout;
use super::table;
use crate::ca::{self, Block, Home, Name, Product, RoaPrefix, Schedule, Signed, State, Uris};
use crate::config::Span;
use crate::payload::Asn;

#[derive(clap::Args)]
pub struct Args {
    /// The authority's directory
    #[arg(long, global = true, default_value = ".")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a trust anchor, and print the path of its TAL
    Init {
        name: Name,
        /// Prefixes, AS numbers and ranges, such as 10.0.0.0/8 AS64512-AS65534
        #[arg(required = true)]
        resources: Vec<Block>,
        /// Where rsyncd will serve the repository, such as rsync://rpki.example.net/repo/
        #[arg(long, value_name = "URI")]
        rsync: String,
        /// Where a web server will serve public/rrdp, such as https://rpki.example.net/rrdp/
        #[arg(long, value_name = "URL")]
        rrdp: String,
    },
    #[command(flatten)]
    Change(Change),
    /// Sign the changes, renew manifests and CRLs, and write the rsync tree and the RRDP files
    Publish {
        /// How long the manifests and CRLs last: publish again before then
        #[arg(long, value_name = "DURATION", default_value = "7d")]
        valid_for: Span,
        /// How long trees, snapshots and deltas stay once they are out of use
        #[arg(long, value_name = "DURATION", default_value = "1h")]
        grace: Span,
        /// Start a new RRDP session, so that relying parties take the snapshot
        #[arg(long)]
        new_session: bool,
    },
    /// List the CAs
    List,
    /// Show a CA and all that it has issued
    Show { ca: Name },
}

#[derive(Subcommand)]
enum Change {
    /// Create a child CA
    Issue {
        name: Name,
        /// Prefixes, AS numbers and ranges that the parent holds
        #[arg(required = true)]
        resources: Vec<Block>,
        /// [default: the trust anchor]
        #[arg(long, value_name = "CA")]
        parent: Option<Name>,
    },
    /// Give a CA a new certificate for the same key
    Reissue {
        ca: Name,
        /// All that it is to hold [default: what it holds]
        resources: Vec<Block>,
    },
    /// Revoke a child CA, and delete its key
    Revoke {
        ca: Name,
        /// Also if it has issued something, which then ends with it
        #[arg(long)]
        recursive: bool,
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
enum Roa {
    /// Add a ROA for each prefix
    Add(Origins),
    /// Revoke the ROA of each prefix
    Revoke(Origins),
}

#[derive(clap::Args)]
struct Origins {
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
enum Aspa {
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
enum Router {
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

pub fn run(Args { dir, command }: Args) -> Result<()> {
    crate::logging::init(log::LevelFilter::Warn);
    // Printed at the end, so that a slow reader does not hold the lock.
    let mut out = Vec::new();
    match command {
        Command::Init { name, resources, rsync, rrdp } => {
            let tal = Home::init(&dir, name, resources.into(), Uris::new(&rsync, &rrdp)?)?;
            writeln!(out, "{}", tal.display())?;
        }
        Command::Change(change) => {
            let (home, mut state) = Home::open(&dir)?;
            apply(&mut out, &home, &mut state, change)?;
            home.save(&state)?;
        }
        Command::Publish { valid_for, grace, new_session } => {
            let (home, mut state) = Home::open(&dir)?;
            let schedule =
                Schedule { valid_for: valid_for.0, grace: grace.0, is_new_session: new_session };
            ca::publish(&home, &mut state, &schedule)?;
            print_edition(&mut out, &state)?;
        }
        Command::List => list(&mut out, &Home::open(&dir)?.1)?,
        Command::Show { ca } => show(&mut out, &Home::open(&dir)?.1, &ca)?,
    }
    Ok(io::stdout().write_all(&out)?)
}

fn apply(out: &mut impl Write, home: &Home, state: &mut State, change: Change) -> Result<()> {
    match change {
        Change::Issue { name, resources, parent } => {
            let parent = parent.unwrap_or_else(|| state.anchor.clone());
            state.issue(name, parent, resources.into(), || home.new_key())
        }
        Change::Reissue { ca, resources } => {
            state.reissue(&ca, (!resources.is_empty()).then(|| resources.into()))
        }
        Change::Revoke { ca, recursive } => state.revoke_ca(&ca, recursive),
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

fn list(out: &mut impl Write, state: &State) -> io::Result<()> {
    let rows = state.cas.iter().map(|(name, ca)| {
        [
            name.to_string(),
            table::or_dash(ca.parent.as_ref()),
            (ca.products.len() + state.children(name).count()).to_string(),
            expiry(&ca.certificate),
            ca.resources.to_string(),
        ]
    });
    layout::table(out, ["CA", "PARENT", "ISSUED", "EXPIRES", "RESOURCES"], rows.collect())?;
    print_edition(out, state)
}

fn show(out: &mut impl Write, state: &State, name: &Name) -> Result<()> {
    let ca = state.ca(name)?;
    writeln!(out, "certificate  {}", state.uris.rsync(&ca.certificate_path(name))?)?;
    writeln!(out, "expires      {}", expiry(&ca.certificate))?;
    writeln!(out, "key          {}", ca.key.key_identifier())?;
    writeln!(out, "resources    {}", ca.resources)?;
    writeln!(out, "manifest     {}\n", table::or_dash(ca.manifest.as_ref().map(|_| ca.number)))?;
    let children = state
        .children(name)
        .map(|(child, ca)| [expiry(&ca.certificate), format!("ca {child} {}", ca.resources)]);
    let products =
        ca.products.values().map(|issued| [expiry(&issued.signed), issued.product.to_string()]);
    Ok(layout::table(out, ["EXPIRES", "OBJECT"], children.chain(products).collect())?)
}

fn print_edition(out: &mut impl Write, state: &State) -> io::Result<()> {
    match &state.edition {
        Some(last) => writeln!(
            out,
            "published serial {}; publish again before {}",
            last.session.serial, last.next_update
        ),
        None => writeln!(out, "not published yet"),
    }
}

fn expiry(signed: &Option<Signed>) -> String {
    signed.as_ref().map_or("unpublished".into(), |signed| signed.expires.to_string())
}
