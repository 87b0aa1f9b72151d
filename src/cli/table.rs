//! Tables and cells that several commands print.

use std::io::{self, Write};

use super::layout;
use crate::payload::Timestamp;
use crate::payload::validation::{AnchorSummary, RepositoryStatus, Validation};
use crate::slurm::Rule;
use crate::words::counted;

pub fn print_rules(out: &mut impl Write, rules: &[Rule]) -> io::Result<()> {
    if rules.is_empty() {
        return Ok(());
    }
    let row = |rule: &Rule| {
        [
            rule.file.clone(),
            rule.entry.clone(),
            rule.rule.clone(),
            rule.hits.to_string(),
            or_dash(rule.comment.as_ref()),
        ]
    };
    layout::table(
        out,
        ["SLURM FILE", "ENTRY", "RULE", "HITS", "COMMENT"],
        rules.iter().map(row).collect(),
    )
}

pub fn print_anchors(out: &mut impl Write, validation: &Validation) -> io::Result<()> {
    let row = |anchor: &AnchorSummary| {
        let AnchorSummary {
            cas,
            cas_from_cache,
            cas_failed,
            repositories,
            repositories_failed,
            ..
        } = anchor;
        [
            anchor.name.clone(),
            format!("{cas} ({cas_failed} failed, {cas_from_cache} from cache)"),
            format!("{repositories} ({repositories_failed} failed)"),
            anchor.roas.to_string(),
            anchor.aspas.to_string(),
            anchor.router_certificates.to_string(),
            anchor.rejected.to_string(),
        ]
    };
    layout::table(
        out,
        ["TRUST ANCHOR", "CAS", "REPOSITORIES", "ROAS", "ASPAS", "ROUTERS", "REJECTED"],
        validation.anchors.iter().map(row).collect(),
    )?;
    match validation.anchors.iter().map(|anchor| anchor.warnings).sum() {
        0 => Ok(()),
        count => writeln!(out, "accepted with a warning: {}", counted(count, "object")),
    }
}

pub fn print_repositories(
    out: &mut impl Write,
    validation: &Validation,
    now: Timestamp,
) -> io::Result<()> {
    let row = |repository: &RepositoryStatus| {
        [
            repository.uri.clone(),
            age(repository.last_success, now),
            or_dash(repository.serial),
            format!("{:.1}s", repository.seconds),
            or_dash(repository.error.as_ref()),
        ]
    };
    let rows = validation.repositories.iter().map(row).collect();
    layout::table(out, ["REPOSITORY", "LAST SUCCESS", "SERIAL", "TOOK", "ERROR"], rows)
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// The time since `then`, in its two largest units.
pub fn age(then: Option<Timestamp>, now: Timestamp) -> String {
    or_dash(then.map(|then| match now.since(then).as_secs() {
        secs @ ..60 => format!("{secs}s"),
        secs @ ..3600 => format!("{}m{:02}s", secs / 60, secs % 60),
        secs @ ..86_400 => format!("{}h{:02}m", secs / 3600, secs % 3600 / 60),
        secs => format!("{}d{:02}h", secs / 86_400, secs % 86_400 / 3600),
    }))
}

pub fn bytes(count: u64) -> String {
    match count {
        ..1024 => count.to_string(),
        1024..0x10_0000 => format!("{:.1}K", count as f64 / 1024.0),
        0x10_0000..0x4000_0000 => format!("{:.1}M", count as f64 / 1024f64.powi(2)),
        _ => format!("{:.1}G", count as f64 / 1024f64.powi(3)),
    }
}
