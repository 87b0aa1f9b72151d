//! Verdicts and records, for people.

use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::cli::layout;
use crate::cli::table;
use crate::payload::as_path::{Hop, PathValidity};
use crate::slurm::Citation;
use crate::view::changes::{Story, Turn};
use crate::view::validity::{CoveringVrp, RecordList, RouteValidity, VrpSource};
use crate::words::counted;

const HEAD: [&str; 5] = ["PREFIX", "MAX", "ASN", "ROLE", "FROM"];

pub fn json(out: &mut impl Write, answer: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(out, "{}", serde_json::to_string(answer)?)?)
}

pub fn line(
    out: &mut impl Write,
    RouteValidity { route, validity }: &RouteValidity,
) -> io::Result<()> {
    write!(
        out,
        "{} {} {}",
        route.prefix,
        table::or_dash(route.origin()),
        table::or_dash(validity.state)
    )?;
    validity.reason.iter().try_for_each(|reason| write!(out, " {reason}"))?;
    writeln!(out)
}

pub fn explain(
    out: &mut impl Write,
    RouteValidity { route, validity }: &RouteValidity,
) -> Result<()> {
    let vrps = validity.vrps.as_ref().context("the daemon's answer lists no VRPs")?;
    match (route.origin(), validity.state, &validity.description) {
        (Some(origin), Some(state), Some(why)) => {
            layout::paragraph(out, &format!("{} {origin} is {state}: {why}", route.prefix))?
        }
        _ => {
            writeln!(out, "{} is covered by {}", route.prefix, counted(vrps.covering.len(), "VRP"))?
        }
    }
    let lists = [
        ("matches", &vrps.matched),
        ("other origin", &vrps.unmatched_as),
        ("route too long", &vrps.unmatched_length),
        ("covers", &vrps.covering),
        ("removed", &vrps.removed),
        ("more specific", &vrps.more_specific),
    ];
    let rows: Vec<_> = lists
        .iter()
        .flat_map(|(role, list)| list.iter().map(|covering_vrp| row(role, covering_vrp)))
        .collect();
    if !rows.is_empty() {
        writeln!(out)?;
        layout::table(out, HEAD, rows)?;
    }
    if vrps.omitted > 0 {
        writeln!(out, "and {} more", vrps.omitted)?;
    }
    Ok(validity.history.iter().try_for_each(|history| story(out, history))?)
}

fn story(out: &mut impl Write, Story { turns, known_since }: &Story) -> io::Result<()> {
    writeln!(out)?;
    if turns.is_empty() {
        writeln!(out, "unchanged since {known_since}, where the history starts")?;
    }
    for (place, Turn { time, serial, before, after, changes }) in turns.iter().enumerate() {
        let when = if place == 0 { "since" } else { "from" };
        layout::paragraph(
            out,
            &format!("{after} {when} {time} (serial {serial}); before that it was {before}"),
        )?;
        changes.iter().try_for_each(|change| layout::paragraph(out, &format!("  {change}")))?;
    }
    Ok(())
}

pub fn records(
    out: &mut impl Write,
    RecordList { vrps, others, omitted, .. }: &RecordList,
) -> io::Result<()> {
    writeln!(
        out,
        "{}, and {}",
        counted(vrps.len() + omitted, "VRP"),
        counted(others.len(), "other record")
    )?;
    if !vrps.is_empty() {
        let row = |vrp| {
            let [prefix, max, asn, _, from] = row("", vrp);
            [prefix, max, asn, from]
        };
        writeln!(out)?;
        layout::table(out, ["PREFIX", "MAX", "ASN", "FROM"], vrps.iter().map(row).collect())?;
    }
    if *omitted > 0 {
        writeln!(out, "and {omitted} more")?;
    }
    others.iter().try_for_each(|record| writeln!(out, "{record}"))
}

pub fn path(out: &mut impl Write, verdict: PathValidity, hops: &[Hop]) -> io::Result<()> {
    writeln!(out, "the path is {verdict}")?;
    if hops.is_empty() {
        return Ok(());
    }
    let row = |hop: &Hop| {
        [hop.from.to_string(), hop.to.to_string(), hop.up.to_string(), hop.down.to_string()]
    };
    writeln!(out)?;
    layout::table(
        out,
        ["FROM", "TO", "TO A PROVIDER", "FROM A PROVIDER"],
        hops.iter().map(row).collect(),
    )
}

fn row(role: &str, vrp: &CoveringVrp) -> [String; 5] {
    let story = (vrp.sources.iter().map(attestation))
        .chain(vrp.filtered_by.iter().map(|rule| citation("filtered", rule)))
        .chain(vrp.asserted_by.iter().map(|rule| citation("asserted", rule)));
    [
        vrp.prefix.to_string(),
        vrp.max_length.0.to_string(),
        vrp.asn.0.to_string(),
        if vrp.would_match == Some(true) { format!("{role}, would match") } else { role.into() },
        story.collect::<Vec<_>>().join("; "),
    ]
}

fn attestation(VrpSource { source, ta, expires, expired, roas }: &VrpSource) -> String {
    let mut text = source.clone();
    text.extend(ta.iter().map(|ta| format!(", TA {ta}")));
    text.extend(
        expires.map(|at| format!(", {} {at}", if *expired { "expired" } else { "expires" })),
    );
    text.extend(roas.iter().map(|uri| format!(", ROA {uri}")));
    text
}

fn citation(verb: &str, Citation { file, line, comment, .. }: &Citation) -> String {
    let mut text = format!("{verb} by {file}");
    text.extend((*line > 0).then(|| format!(":{line}")));
    text.extend(comment.iter().map(|comment| format!(" ({comment})")));
    text
}
