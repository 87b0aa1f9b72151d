//! One measured run of each validator.

use super::Args;
use anyhow::{Context, Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Instant, SystemTime};

pub struct Bench<'a> {
    pub args: &'a Args,
    /// Holds the tree, and both caches.
    pub dir: &'a Path,
    pub at: Option<SystemTime>,
}

/// One run of a validator.
pub struct Sample {
    pub wall_seconds: f64,
    pub cpu_seconds: f64,
    pub peak_mib: f64,
    pub vrps: BTreeSet<String>,
}

impl Bench<'_> {
    pub fn empty_caches(&self) -> Result<()> {
        let caches = ["vrpd", "stored"].map(|name| self.dir.join(name));
        Ok(caches.iter().filter(|cache| cache.exists()).try_for_each(fs::remove_dir_all)?)
    }

    pub fn vrpd(&self, is_cached: bool) -> Result<Sample> {
        let mut command = timed(self.dir);
        command.arg(&self.args.vrpd).args(["validate", "--format", "csv"]);
        for (flag, name) in [("--tal", "ta.tal"), ("--mirror", "rsync")]
            .into_iter()
            .chain(is_cached.then_some(("--cache", "vrpd")))
        {
            command.arg(flag).arg(self.dir.join(name));
        }
        command.args(self.at.map(|at| format!("--at={}", humantime::format_rfc3339_seconds(at))));
        measure(command, self.dir)
    }

    /// With `true` for rsync, it fetches nothing and finds the tree where rsync would have put it.
    pub fn routinator(&self) -> Result<Sample> {
        let mut command = timed(self.dir);
        if let Some(at) = self.at {
            let at = humantime::format_rfc3339_seconds(at)
                .to_string()
                .replace('T', " ")
                .replace('Z', "");
            command
                .args(["faketime", "-m", "--exclude-monotonic", "-f", &format!("@{at}")])
                .env("TZ", "UTC");
        }
        command.arg(&self.args.routinator).env("HOME", self.dir);
        command.arg("--repository-dir").arg(self.dir).arg("--extra-tals-dir").arg(self.dir);
        command.args([
            "--no-rir-tals",
            "--disable-rrdp",
            "--rsync-command",
            "true",
            "--dirty-repository",
        ]);
        command.args(["--enable-aspa", "--enable-bgpsec", "vrps", "--format", "csv"]);
        measure(command, self.dir)
    }
}

/// A child of this large process would start with its peak memory, so GNU time stands in
/// between.
pub fn timed(dir: &Path) -> Command {
    let mut command = Command::new("time");
    command.args(["--format", "%M", "--output"]).arg(dir.join("peak"));
    command
}

/// `command` is from [`timed`], with the same `dir`, and prints CSV.
pub fn measure(mut command: Command, dir: &Path) -> Result<Sample> {
    let before = children_cpu_seconds()?;
    let start = Instant::now();
    let output = command.output().context("cannot run GNU time")?;
    let wall_seconds = start.elapsed().as_secs_f64();
    let cpu_seconds = children_cpu_seconds()? - before;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    let peak_kib: f64 = fs::read_to_string(dir.join("peak"))?.trim().parse()?;
    let csv = String::from_utf8(output.stdout)?;
    let vrps =
        csv.lines().skip(1).map(|line| line.split(',').take(3).collect::<Vec<_>>().join(","));
    Ok(Sample { wall_seconds, cpu_seconds, peak_mib: peak_kib / 1024.0, vrps: vrps.collect() })
}

fn children_cpu_seconds() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}
