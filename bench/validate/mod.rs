//! vrpd and Routinator validate the same trees, offline.

pub mod validators;

use crate::compare::report::hardware;
use crate::stats::{percentile, rounded};
use crate::support::tree;
use anyhow::{Context, Result, ensure};
use std::path::{self, Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;
use validators::{Bench, Sample};

const RUNS: usize = 9;

#[derive(clap::Args)]
pub struct Args {
    /// A tree to measure before the generated ones: DIR/ta.tal and DIR/rsync/<host>/<path>
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
    /// When that tree is valid, in UTC, such as 2026-03-16T07:30:00Z
    #[arg(long, value_name = "TIME", requires = "tree")]
    at: Option<humantime::Timestamp>,
    /// The sizes of the generated trees; 0 for none
    #[arg(long, value_delimiter = ',', default_value = "5000,50000")]
    #[arg(value_parser = clap::value_parser!(u32).range(..=10_000_000))]
    roas: Vec<u32>,
    /// Where trees and caches go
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
    let scratch = || TempDir::with_prefix_in("vrpd-bench-", path::absolute(&args.scratch)?);
    println!("| Tree | Validation | CPU | CPU per VRP | Against Routinator | Peak memory |");
    println!("|---|---|--:|--:|--:|--:|");
    if let Some(tree) = &args.tree {
        // Routinator takes the files for its own working copy, so it does not get the original.
        let dir = scratch()?;
        let parts = ["ta.tal", "rsync"].map(|part| tree.join(part));
        let is_copied =
            Command::new("cp").args(["-RL", "--"]).args(parts).arg(dir.path()).status()?.success();
        ensure!(is_copied, "cannot copy ta.tal and rsync from {}", tree.display());
        let name = tree.file_name().unwrap_or_default().to_string_lossy();
        compare(&name, &Bench { args, dir: dir.path(), at: args.at.as_deref().copied() }, None)?;
    }
    for &roas in args.roas.iter().filter(|&&roas| roas > 0) {
        eprintln!("generating {roas} ROAs");
        let dir = scratch()?;
        tree::large(dir.path(), roas);
        compare("generated", &Bench { args, dir: dir.path(), at: None }, Some(roas as usize))?;
    }
    println!("\nMedians of {RUNS}. Against Routinator: its CPU time divided by the row's.\n");
    println!("- Hardware: {}\n- Versions: {}", hardware(), versions.join(", "));
    Ok(())
}

fn compare(name: &str, bench: &Bench, expected: Option<usize>) -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..RUNS {
        bench.empty_caches()?;
        rounds.push([
            bench.routinator()?,
            bench.vrpd(false)?,
            bench.vrpd(true)?,
            bench.vrpd(true)?,
        ]);
    }
    let vrps = &rounds[0][0].vrps;
    ensure!(!vrps.is_empty(), "Routinator finds no VRP in {name}; is --at right?");
    ensure!(
        expected.is_none_or(|count| count == vrps.len()),
        "Routinator finds only {} VRPs",
        vrps.len()
    );
    let mut differences =
        rounds.iter().flatten().flat_map(|sample| sample.vrps.symmetric_difference(vrps));
    if let Some(vrp) = differences.next() {
        anyhow::bail!("the validators disagree on {name}, first about {vrp}");
    }
    let median = |row: usize, figure: fn(&Sample) -> f64| {
        percentile(&rounds.iter().map(|round| figure(&round[row])).collect::<Vec<_>>(), 50)
    };
    for (row, label) in [
        "Routinator, full",
        "vrpd, full, no cache",
        "vrpd, full, filling its cache",
        "vrpd, unchanged",
    ]
    .into_iter()
    .enumerate()
    {
        let [cpu, theirs] = [row, 0].map(|row| median(row, |sample| sample.cpu_seconds));
        println!(
            "| {name}, {} VRPs | {label} | {} s | {} µs | {}× | {} MiB |",
            vrps.len(),
            rounded(cpu),
            rounded(cpu * 1e6 / vrps.len() as f64),
            rounded(theirs / cpu),
            rounded(median(row, |sample| sample.peak_mib)),
        );
    }
    Ok(())
}

pub fn version(program: &Path) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
