//! The comparison: each measure, for each peer in turn.

mod cache;
mod changes;
mod incident;
mod measures;
mod pages;
mod peer;
mod plot;
mod replicas;
pub mod report;
pub mod sendfile;
mod table;
mod trial;
pub mod usage;

use crate::stats::rounded;
use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use peer::{Kind, Peer};
use report::{Failure, Report};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, num::NonZeroUsize};
use table::Table;
use trial::Trial;

#[derive(clap::Args)]
#[group(id = "compare")]
pub struct Args {
    /// What to measure; everything by default
    #[arg(value_name = "MEASURE", value_parser = PossibleValuesParser::new(measures::ALL.iter().map(|m| m.name)))]
    measures: Vec<String>,
    /// An rpki-client JSON export: plain, .gz or .bz2. Without one, a table is made up
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// A later export. Without one, a small change is made up
    #[arg(long, value_name = "FILE", requires = "table")]
    update: Option<PathBuf>,
    /// The size of the made-up table
    #[arg(long, value_name = "N", default_value_t = table::GLOBAL_VRPS, conflicts_with = "table")]
    vrps: usize,
    /// Which caches to run, separated by commas; all by default
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<Kind>,
    /// Scales the number of routers in every measure
    #[arg(long, value_name = "N", default_value = "100")]
    routers_percent: NonZeroUsize,
    /// How long each cache is sampled in each measure
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    budget: Duration,
    /// Also write the results as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Also draw the ratios as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Where tables and state go. On tmpfs, vrpd would not pay for its fsyncs
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    scratch: PathBuf,
    /// Another build of vrpd
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_vrpd"), hide_default_value = true)]
    vrpd: PathBuf,
    /// Another build of StayRTR
    #[arg(long, value_name = "PATH", default_value = "stayrtr")]
    stayrtr: PathBuf,
    /// Another build of RTRTR
    #[arg(long, value_name = "PATH", default_value = "rtrtr")]
    rtrtr: PathBuf,
}

impl Args {
    fn peers(&self) -> Result<Vec<Peer>> {
        [
            (Kind::Vrpd, &self.vrpd),
            (Kind::Stayrtr, &self.stayrtr),
            (Kind::Rtrtr, &self.rtrtr),
            (Kind::Sendfile, &env::current_exe()?),
        ]
        .into_iter()
        .filter(|(kind, _)| self.only.is_empty() || self.only.contains(kind))
        .map(|(kind, program)| Peer::new(kind, program))
        .collect()
    }

    fn tables(&self, scratch: &Path) -> Result<(Table, Table)> {
        let table = match &self.table {
            Some(export) => Table::import(export, None, scratch.join("table.json"))?,
            None => Table::made_up(self.vrps, scratch.join("table.json"))?,
        };
        let update = match &self.update {
            Some(export) => Table::import(export, Some(&table), scratch.join("update.json"))?,
            None => table.made_up_update(scratch.join("update.json"))?,
        };
        ensure!(table.content != update.content, "the update has the same VRPs as the table");
        Ok((table, update))
    }
}

pub fn run(args: &Args) -> Result<()> {
    let peers = args.peers()?;
    let upstream = &Peer::new(Kind::Vrpd, &args.vrpd)?;
    let versions = peers.iter().map(Peer::version).collect::<Result<_>>()?;
    let directory = tempfile::TempDir::with_prefix_in("vrpd-bench-", &args.scratch)?;
    let scratch = directory.path();
    make_key(&scratch.join("host"))?;
    make_key(&scratch.join("router"))?;
    let (table, update) = &args.tables(scratch)?;
    let origin = args
        .table
        .as_deref()
        .and_then(Path::file_name)
        .map_or("made up".into(), |n| n.to_string_lossy());
    let mut report = Report {
        hardware: report::hardware(),
        congestion_control: report::congestion_control(),
        versions,
        table: format!("{origin}, {} VRPs", table.content.vrps),
        peers: peers.iter().map(|peer| peer.kind.name()).collect(),
        ..Report::default()
    };

    let chosen =
        |name| args.measures.is_empty() || args.measures.iter().any(|chosen| chosen == name);
    for measure in measures::ALL.iter().filter(|measure| chosen(measure.name)) {
        for peer in peers.iter().filter(|peer| (measure.takes_part)(peer.kind)) {
            let (budget, routers_percent) = (args.budget, args.routers_percent.get());
            take_turn(
                measure,
                &Trial { peer, upstream, table, update, scratch, budget, routers_percent },
                &mut report,
            );
        }
    }

    print!("{report}");
    for (path, text) in [
        (&args.json, serde_json::to_string_pretty(&report)? + "\n"),
        (&args.plot, plot::svg(&report)),
    ] {
        if let Some(path) = path {
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    ensure!(report.failures.is_empty(), "some measures failed");
    Ok(())
}

fn take_turn(measure: &measures::Measure, trial: &Trial, report: &mut Report) {
    let (kind, start) = (trial.peer.kind, Instant::now());
    eprint!("{}, {}:", measure.name, kind.name());
    match (measure.run)(trial) {
        Ok(figures) => {
            for figure in figures {
                eprint!(" {} {};", rounded(figure.value), figure.unit);
                report.add(measure.name, kind, figure);
            }
        }
        Err(error) => {
            eprint!(" {error:#};");
            report.failures.push(Failure {
                measure: measure.name,
                peer: kind.name(),
                error: format!("{error:#}"),
            });
        }
    }
    eprintln!(" took {} s", start.elapsed().as_secs());
}

fn make_key(path: &Path) -> Result<()> {
    let status = Command::new("ssh-keygen")
        .args(["-q", "-t", "ed25519", "-N", "", "-C", "bench", "-f"])
        .arg(path)
        .status()
        .context("cannot run ssh-keygen; install openssh-client")?;
    ensure!(status.success(), "ssh-keygen ended with {status}");
    Ok(())
}
