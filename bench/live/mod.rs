//! vrpd and Routinator follow a generated RPKI of the live size over RRDP.

mod daemon;
mod rpki;

use std::collections::BTreeSet;
use std::path::{self, Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::compare::report::hardware;
use crate::compare::usage;
use crate::stats::{millis, rounded};
use crate::validate::validators::{Sample, measure, timed};
use crate::validate::version;
use daemon::Daemon;
use rpki::{REGISTRIES, Rpki};

const OBJECTS_PER_SECOND: f64 = 2.0;
/// Between two serials of one server.
const BATCH: Duration = Duration::from_secs(20);
/// At its default interval.
const ROUTINATOR_RUNS_PER_HOUR: f64 = 6.0;
/// The server that stalls while new ROAs are timed.
const STALLING: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The size, as a percentage of 50,000 CAs and 350,000 ROAs
    #[arg(long, default_value = "100", value_parser = clap::value_parser!(u8).range(1..))]
    percent: u8,
    /// How long objects change before the cost is scaled to an hour; 0s ends after the cold runs
    #[arg(long, value_name = "DURATION", default_value = "10m")]
    churn: humantime::Duration,
    /// Where the caches go, which take about 8 GB
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    scratch: PathBuf,
    /// Another build of vrpd
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_vrpd"), hide_default_value = true)]
    vrpd: PathBuf,
    /// Another build of Routinator
    #[arg(long, value_name = "PATH", default_value = "routinator")]
    routinator: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let versions = [version(&args.vrpd)?, version(&args.routinator)?];
    let scratch = TempDir::with_prefix_in("vrpd-bench-", path::absolute(&args.scratch)?)?;
    let dir = scratch.path();
    eprintln!("generating the RPKI");
    let mut rpki = Rpki::generate(dir, args.percent.into())?;
    let [cas, roas] = rpki.size();
    println!(
        "- Hardware: {}\n- Versions: {}\n- {cas} CAs, {roas} ROAs\n",
        hardware(),
        versions.join(", ")
    );
    println!("| | vrpd | Routinator | Ratio |\n|---|--:|--:|--:|");

    let [ours, theirs] = [validate(args, dir)?, routinator(args, dir)?];
    agree(&ours.vrps, &theirs.vrps)?;
    row("VRPs", "", ours.vrps.len() as f64, theirs.vrps.len() as f64);
    row("Cold run, CPU", " s", ours.cpu_seconds, theirs.cpu_seconds);
    row("Cold run, time", " s", ours.wall_seconds, theirs.wall_seconds);
    row("Cold run, peak memory", " MiB", ours.peak_mib, theirs.peak_mib);
    if args.churn.is_zero() {
        return Ok(());
    }

    let daemon = Daemon::start(&args.vrpd, dir)?;
    agree(&daemon.connect()?.vrps, &theirs.vrps)?;
    let ours = churn(&mut rpki, &daemon, *args.churn)?;
    let theirs = routinator(args, dir)?;
    agree(&daemon.connect()?.vrps, &theirs.vrps)?;
    let per_hour = ours.div_duration_f64(*args.churn) * 3600.0;
    row("An hour of churn, CPU", " s", per_hour, theirs.cpu_seconds * ROUTINATOR_RUNS_PER_HOUR);
    println!(
        "| The daemon's memory after it | {} MiB | | |",
        rounded(usage::memory_kib(daemon.id()) / 1024.0)
    );
    new_roas(&mut rpki, &daemon)
}

fn row(what: &str, unit: &str, ours: f64, theirs: f64) {
    println!(
        "| {what} | {}{unit} | {}{unit} | {}× |",
        rounded(ours),
        rounded(theirs),
        rounded(theirs / ours)
    );
}

fn agree(ours: &BTreeSet<String>, theirs: &BTreeSet<String>) -> Result<()> {
    ensure!(!theirs.is_empty(), "Routinator finds no VRP");
    let difference = ours.symmetric_difference(theirs).next();
    ensure!(difference.is_none(), "the validators disagree, first about {difference:?}");
    Ok(())
}

/// It fills the cache that the daemon then starts with.
fn validate(args: &Args, dir: &Path) -> Result<Sample> {
    let mut command = timed(dir);
    command.arg(&args.vrpd).args(["validate", "--format", "csv", "--allow-local-hosts"]);
    for (flag, name) in
        [("--tal", "tals"), ("--cache", "state/sources/rpki/rpki"), ("--ca-file", "web.pem")]
    {
        command.arg(flag).arg(dir.join(name));
    }
    measure(command, dir)
}

fn routinator(args: &Args, dir: &Path) -> Result<Sample> {
    let mut command = timed(dir);
    command.arg(&args.routinator).env("HOME", dir).args(["--no-rir-tals", "--allow-dubious-hosts"]);
    for (flag, name) in [
        ("--extra-tals-dir", "tals"),
        ("--repository-dir", "routinator"),
        ("--rrdp-root-cert", "web.pem"),
    ] {
        command.arg(flag).arg(dir.join(name));
    }
    command.args(["--enable-aspa", "--enable-bgpsec", "vrps", "--format", "csv"]);
    measure(command, dir)
}

/// Gives the daemon's CPU time, with that of a last poll of all repositories.
fn churn(rpki: &mut Rpki, daemon: &Daemon, duration: Duration) -> Result<Duration> {
    // The daemon writes its first checkpoint.
    sleep(Duration::from_secs(3));
    let before = usage::cpu(daemon.id());
    let start = Instant::now();
    let mut objects = 0;
    while start.elapsed() < duration {
        sleep(BATCH.min(duration.saturating_sub(start.elapsed())));
        let mut changed = BTreeSet::new();
        while (objects as f64) < start.elapsed().as_secs_f64() * OBJECTS_PER_SECOND {
            let (server, count) = rpki.churn();
            changed.insert(server);
            objects += count;
        }
        changed.into_iter().for_each(|server| rpki.repositories[server].server.commit_delta());
    }
    daemon.refresh()?.wait()?;
    Ok(usage::cpu(daemon.id()) - before)
}

/// Times a ROA on the largest server from the request for the notification file to the router.
fn new_roas(rpki: &mut Rpki, daemon: &Daemon) -> Result<()> {
    let mut router = daemon.connect()?;
    let stalling = &mut rpki.repositories[STALLING].server;
    stalling.pace = Some(Duration::from_secs(10));
    stalling.announce();
    let mut refresh = daemon.refresh()?;
    sleep(Duration::from_secs(10));
    for server in [0, REGISTRIES] {
        let origin = format!("AS{},", rpki.add_roa(server));
        let server = &mut rpki.repositories[server].server;
        server.commit_delta();
        let asked = server.web.request_count();
        let mut before = (Instant::now(), usage::cpu(daemon.id()));
        loop {
            sleep(Duration::from_millis(5));
            let reading = (Instant::now(), usage::cpu(daemon.id()));
            if server.web.request_count() > asked {
                break;
            }
            before = reading;
        }
        while !router
            .vrps
            .range(origin.clone()..)
            .next()
            .is_some_and(|vrp| vrp.starts_with(&origin))
        {
            router.follow()?;
        }
        let [time, cpu] =
            [before.0.elapsed(), usage::cpu(daemon.id()) - before.1].map(millis).map(rounded);
        println!("| A new ROA, from its fetch to a router | {time} ms, {cpu} ms of CPU | | |");
    }
    refresh.kill()?;
    Ok(refresh.wait().map(drop)?)
}
