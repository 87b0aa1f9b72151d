use std::io::{self, Write};

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde_json::{Value, json};

use super::layout;
use super::table;
use super::view::{Target, TermOptions, ViewOptions};
use crate::payload::{Asn, parse_prefix_or_address};
use crate::server::status::model::Status;
use crate::view::overrides::{ExceptionStatus, PrefixRule};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a route valid with a VRP, or remove VRPs with --filter
    Add(Addition),
    /// Show the exceptions in force
    List {
        /// Print them as a SLURM file, to make them permanent
        #[arg(long)]
        slurm: bool,
        /// Print JSON
        #[arg(long, conflicts_with = "slurm")]
        json: bool,
        #[command(flatten)]
        view: ViewOptions,
    },
    /// End one now
    Remove {
        /// As `vrpd exception list` shows it
        id: u32,
        /// Why, for the log
        #[arg(long, value_name = "TEXT")]
        comment: Option<String>,
        #[command(flatten)]
        view: ViewOptions,
    },
}

#[derive(clap::Args)]
struct Addition {
    /// The prefix and the AS. A filter needs only one of them
    #[arg(value_name = "PREFIX ASN", required = true, num_args = 1..=2)]
    words: Vec<String>,
    /// Remove the VRPs within the prefix and of the AS
    #[arg(long)]
    filter: bool,
    /// The longest prefix that the VRP allows [default: its own length]
    #[arg(long, value_name = "N", conflicts_with = "filter")]
    max_length: Option<u8>,
    /// Add a filter although it removes more than a fifth of the table
    #[arg(long, requires = "filter")]
    force: bool,
    #[command(flatten)]
    term: TermOptions,
    #[command(flatten)]
    view: ViewOptions,
}

pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Add(addition) => add(&addition),
        Command::List { slurm, json, view } => list(&view, slurm, json),
        Command::Remove { id, comment, view } => {
            view.order(Target::new(&format!("/exceptions/{id}/remove")).with("comment", comment))
        }
    }
}

fn add(addition: &Addition) -> Result<()> {
    let (asns, prefixes): (Vec<_>, Vec<_>) =
        addition.words.iter().partition(|word| word.parse::<Asn>().is_ok());
    let parse = |word: &&String| parse_prefix_or_address(word).with_context(|| word.to_string());
    let prefixes = prefixes.iter().map(parse).collect::<Result<Vec<IpNet>>>()?;
    let is_whole = addition.filter || addition.words.len() == 2;
    anyhow::ensure!(
        is_whole && asns.len() <= 1 && prefixes.len() <= 1,
        "give a prefix and an AS, such as 192.0.2.0/24 AS64496"
    );
    let target = Target::new("/exceptions").with("prefix", prefixes).with("asn", asns);
    let target = target.with("max-length", addition.max_length).with("filter", [addition.filter]);
    addition.view.order(addition.term.add_to(target.with("force", [addition.force])))
}

fn list(options: &ViewOptions, as_slurm: bool, as_json: bool) -> Result<()> {
    let status: Status = options.get(Target::new("/status"))?;
    let mut views = status.views.into_iter();
    let view = views.find(|view| options.view.as_ref().is_none_or(|name| *name == view.name));
    let exceptions = view.context("no such view")?.exceptions;
    let out = &mut io::stdout().lock();
    if as_slurm || as_json {
        let value = if as_slurm { slurm(&exceptions) } else { json!(exceptions) };
        return Ok(writeln!(out, "{value:#}")?);
    }
    let row = |ExceptionStatus { id, rule, term }: &ExceptionStatus| {
        let comment = table::or_dash(term.comment.as_ref());
        [id.to_string(), rule.to_string(), term.until.to_string(), term.user.clone(), comment]
    };
    Ok(layout::table(
        out,
        ["ID", "RULE", "UNTIL", "BY", "COMMENT"],
        exceptions.iter().map(row).collect(),
    )?)
}

fn slurm(exceptions: &[ExceptionStatus]) -> Value {
    let mut filters = Vec::new();
    let mut assertions = Vec::new();
    for ExceptionStatus { rule, term, .. } in exceptions {
        let (list, mut entry) = match rule {
            PrefixRule::Filter { prefix, asn } => {
                (&mut filters, json!({"prefix": prefix, "asn": asn}))
            }
            PrefixRule::Assertion { prefix, max_length, asn } => (
                &mut assertions,
                json!({"prefix": prefix, "asn": asn, "maxPrefixLength": max_length}),
            ),
        };
        entry["comment"] = json!(term.comment);
        entry
            .as_object_mut()
            .into_iter()
            .for_each(|members| members.retain(|_, value| !value.is_null()));
        list.push(entry);
    }
    json!({
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": filters, "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": assertions, "bgpsecAssertions": []},
    })
}
