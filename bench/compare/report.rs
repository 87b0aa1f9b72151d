//! The results of a comparison, as Markdown and JSON.

use super::{peer::Kind, trial::Figure, usage};
use crate::stats::rounded;
use serde::Serialize;
use std::{fmt, fs, path::Path};

#[derive(Default, Serialize)]
pub struct Report {
    pub hardware: String,
    pub congestion_control: String,
    pub versions: Vec<String>,
    pub table: String,
    pub peers: Vec<&'static str>,
    pub rows: Vec<Row>,
    pub failures: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Row {
    measure: &'static str,
    pub label: String,
    unit: &'static str,
    pub cells: Vec<Cell>,
}

#[derive(Serialize)]
pub struct Cell {
    pub peer: &'static str,
    value: f64,
    samples: usize,
    /// This peer's figure divided by vrpd's.
    pub ratio: Option<f64>,
}

#[derive(Serialize)]
pub struct Failure {
    pub measure: &'static str,
    pub peer: &'static str,
    pub error: String,
}

impl Report {
    /// vrpd's figure must come before those of its peers.
    pub fn add(&mut self, measure: &'static str, peer: Kind, figure: Figure) {
        let Figure { label, unit, value, samples } = figure;
        let index = self.rows.iter().position(|row| row.label == label).unwrap_or_else(|| {
            self.rows.push(Row { measure, label, unit, cells: Vec::new() });
            self.rows.len() - 1
        });
        let row = &mut self.rows[index];
        let ours = row.cell(Kind::Vrpd.name()).filter(|ours| ours.value > 0.0 && value > 0.0);
        let ratio = ours.map(|ours| value / ours.value);
        row.cells.push(Cell { peer: peer.name(), value, samples, ratio });
    }

    fn text(&self, row: &Row, peer: &str) -> String {
        let failed = self
            .failures
            .iter()
            .any(|failure| (failure.measure, failure.peer) == (row.measure, peer));
        let Some(cell) = row.cell(peer) else { return if failed { "failed" } else { "-" }.into() };
        let ratio = cell.ratio.map(|ratio| format!(" ({}×)", rounded(ratio))).unwrap_or_default();
        format!("{} {}{ratio}", rounded(cell.value), row.unit)
    }
}

impl Row {
    fn cell(&self, peer: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.peer == peer)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            f,
            "| Measure | {} |\n|---|{}",
            self.peers.join(" | "),
            "--:|".repeat(self.peers.len())
        )?;
        for row in &self.rows {
            let cells: Vec<String> = self.peers.iter().map(|peer| self.text(row, peer)).collect();
            writeln!(f, "| {} | {} |", row.label, cells.join(" | "))?;
        }
        writeln!(f, "\nLess is better. In brackets: the peer's figure divided by vrpd's.\n")?;
        writeln!(f, "- Table: {}\n- Hardware: {}", self.table, self.hardware)?;
        writeln!(f, "- TCP congestion control: {}", self.congestion_control)?;
        writeln!(f, "- Versions: {}", self.versions.join(", "))?;
        for Failure { measure, peer, error } in &self.failures {
            writeln!(f, "- {peer} failed `{measure}`: {error}")?;
        }
        Ok(())
    }
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// One that paces, as BBR does, can multiply what a load over loopback costs its sender.
pub fn congestion_control() -> String {
    read("/proc/sys/net/ipv4/tcp_congestion_control").trim().into()
}

pub fn hardware() -> String {
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{} × {}, {:.0} GiB, Linux {}",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        usage::number_after(Path::new("/proc/meminfo"), "MemTotal:").unwrap_or(0) as f64
            / 1024.0
            / 1024.0,
        read("/proc/sys/kernel/osrelease").trim(),
    )
}
