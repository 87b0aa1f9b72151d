use std::io::{self, Write};

use anyhow::Result;
use itertools::Itertools;

use super::daemon::Daemon;
use super::layout;
use super::table::{self, age, or_dash};
use crate::logging::printable;
use crate::server::status::model::Status;
use crate::words::counted;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Also list the SLURM rules and their hits
    #[arg(long)]
    slurm: bool,
    /// Also list the RPKI objects that were rejected, or accepted with a warning
    #[arg(long)]
    rejected: bool,
    /// Also list the RPKI repositories, and how their last transfers went
    #[arg(long)]
    repositories: bool,
    /// Print the JSON of /status
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (body, out) = (args.daemon.ask("GET", "/status")?, &mut io::stdout().lock());
    if args.json {
        return Ok(out.write_all(&body)?);
    }
    let status: Status = serde_json::from_slice(&body)?;
    let Status { version, pid, now, sessions, logins, .. } = &status;
    let sessions = counted(*sessions, "session");
    let lag = status.loop_lag_seconds * 1e3;
    let uptime = age(Some(status.started), *now);
    layout::paragraph(
        out,
        &format!(
            "vrpd {version}, pid {pid}, up {uptime}; {sessions}, {logins} logging in; loop lag {lag:.1} ms"
        ),
    )?;
    writeln!(out)?;

    let views = status.views.iter().map(|view| {
        let counts = view.counts;
        [
            view.name.clone(),
            or_dash(view.serial),
            age(view.created, *now),
            if view.has_table { counts.vrps.to_string() } else { "no data".into() },
            counts.router_keys.to_string(),
            counts.aspas.to_string(),
            view.history.len().to_string(),
            view.slurm.rules.len().to_string(),
            view.routers.to_string(),
            view.routers_behind.to_string(),
            view.replica.as_ref().map_or(view.sources_in_use.join(", "), |replica| {
                format!("replica of {}, session {}", replica.source, replica.position.session)
            }),
        ]
    });
    layout::table(
        out,
        [
            "VIEW", "SERIAL", "AGE", "VRPS", "KEYS", "ASPAS", "DELTAS", "SLURM", "ROUTERS",
            "BEHIND", "SOURCES",
        ],
        views.collect(),
    )?;
    writeln!(out)?;
    let sources = status.sources.iter().map(|source| {
        [
            source.name.clone(),
            source.state.to_string(),
            source.preference.to_string(),
            age(source.built, *now),
            source.counts.vrps.to_string(),
            source.skipped.count.to_string(),
            source.from.clone(),
        ]
    });
    layout::table(
        out,
        ["SOURCE", "STATE", "PREF", "AGE", "VRPS", "SKIPPED", "FROM"],
        sources.collect(),
    )?;
    writeln!(out)?;
    let listeners = status.listeners.iter().map(|listener| {
        let device = listener.device.as_ref().map_or(String::new(), |name| format!(" on {name}"));
        let url = format!("{}://{}{device}", listener.transport, listener.address);
        [url, listener.view.clone(), listener.max_version.to_string()]
    });
    layout::table(out, ["LISTENER", "VIEW", "MAX VERSION"], listeners.collect())?;
    for key in status.listeners.iter().flat_map(|listener| &listener.host_keys).unique() {
        layout::paragraph(out, &format!("host key {key}"))?;
    }
    for validation in status.sources.iter().filter_map(|source| source.validation.as_ref()) {
        writeln!(out)?;
        table::print_anchors(out, validation)?;
        if args.repositories {
            writeln!(out)?;
            table::print_repositories(out, validation, *now)?;
        }
        for rejection in validation.rejected.iter().filter(|_| args.rejected) {
            writeln!(out, "{}", printable(&rejection.to_string()))?;
        }
        for warning in validation.warnings.iter().filter(|_| args.rejected) {
            writeln!(out, "{}", printable(&warning.to_string()))?;
        }
    }
    for view in status.views.iter().filter(|view| args.slurm && !view.slurm.rules.is_empty()) {
        writeln!(out, "\nview {}:", printable(&view.name))?;
        table::print_rules(out, &view.slurm.rules)?;
    }
    let behind: usize =
        status.views.iter().map(|view| view.routers_behind - view.routers_late).sum();
    let behind = (behind > 0).then(|| {
        format!("{} behind; `vrpd sessions --behind` says why", counted(behind, "router"))
    });
    let problems =
        status.find_attention().into_iter().map(|attention| attention.text).chain(behind);
    for (at, problem) in problems.enumerate() {
        if at == 0 {
            writeln!(out)?;
        }
        layout::paragraph(out, &format!("! {problem}"))?;
    }
    Ok(())
}
