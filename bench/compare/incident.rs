//! The measures of the commands that an operator runs in an incident.

use super::cache::Cache;
use super::changes::flap;
use super::table;
use super::trial::{Figure, Trial};
use anyhow::{Result, ensure};
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

const SAMPLES: usize = 5;
const ROUTES: usize = 1_000_000;
/// With two changes each, thirty days at the real update's fifteen changes in half an hour.
const SERIALS: u32 = 30 * 48 * 15 / 2;
const FILTER: &str = r#"{
    "slurmVersion": 1,
    "validationOutputFilters": {"prefixFilters": [{"prefix": "64.0.0.0/4"}], "bgpsecFilters": []},
    "locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": []}
}"#;

/// Times a command, whose output must have `expected` in it.
fn time(trial: &Trial, cache: &Cache, label: &str, line: &str, expected: &str) -> Result<Figure> {
    let mut command = Command::new(&trial.peer.program);
    command.args(line.split(' ')).arg("--config").arg(cache.config()).current_dir(trial.scratch);
    let run = || -> Result<Duration> {
        let start = Instant::now();
        let output = command.output()?;
        let is_right = String::from_utf8_lossy(&output.stdout).contains(expected);
        ensure!(output.status.success() && is_right, "{command:?} did not print {expected:?}");
        Ok(start.elapsed())
    };
    Ok(Figure::time(label, &trial.repeat(SAMPLES, run)?, 50))
}

pub fn impact(trial: &Trial) -> Result<Vec<Figure>> {
    let count = trial.routers(ROUTES);
    let vrps = table::parse(&fs::read_to_string(&trial.table.path)?)?;
    // Each further round through the table has other origins, and so invalid routes.
    let rounds = (0..).flat_map(|round| vrps.iter().map(move |vrp| vrp.route(round)));
    let mut routes = Vec::from_iter(rounds.take(count));
    fastrand::shuffle(&mut routes);
    fs::write(trial.scratch.join("routes"), routes.join("\n"))?;
    fs::write(trial.scratch.join("filter.slurm"), FILTER)?;
    let (cache, ..) = trial.start(trial.table)?;
    let label = format!("`vrpd impact` of a SLURM file on {count} routes");
    let line = "impact --routes routes --slurm filter.slurm";
    Ok(vec![time(trial, &cache, &label, line, &format!("from {count} paths"))?])
}

pub fn history(trial: &Trial) -> Result<Vec<Figure>> {
    let (mut cache, ..) = trial.start(trial.table)?;
    let supplement = cache.add_supplement()?;
    let (first, _) = cache.first_load()?;
    let serials = trial.routers(SERIALS as usize) as u32;
    flap(&supplement, &cache, first, serials, 1)?;
    let at = first.position.serial();
    let questions = [
        ("all changes", "changes".into(), "240.0.0.0/8-8 AS1 "),
        ("one route's story", format!("lookup 240.0.0.0/8 {}", serials - 1), "\nvalid from "),
        ("a verdict at its start", format!("lookup 240.0.0.0/8 1 --at {at}"), "is not-found"),
    ];
    let ask = |(subject, line, expected): &(&str, String, &str)| {
        time(trial, &cache, &format!("History of {serials} serials: {subject}"), line, expected)
    };
    questions.iter().map(ask).collect()
}
