//! What every measure is given, and what it gives back.

use super::cache::Cache;
use super::peer::Peer;
use super::table::Table;
use crate::load::router::Held;
use crate::stats::{millis, percentile};
use anyhow::Result;
use std::path::Path;
use std::time::{Duration, Instant};

/// One row of the report, for one peer.
pub struct Figure {
    pub label: String,
    pub unit: &'static str,
    pub value: f64,
    pub samples: usize,
}

impl Figure {
    pub fn single(label: impl Into<String>, unit: &'static str, value: f64) -> Self {
        Self { label: label.into(), unit, value, samples: 1 }
    }

    pub fn time(label: impl Into<String>, samples: &[f64], percent: usize) -> Self {
        Self {
            label: label.into(),
            unit: "ms",
            value: percentile(samples, percent),
            samples: samples.len(),
        }
    }
}

/// One peer's turn at one measure.
pub struct Trial<'a> {
    pub peer: &'a Peer,
    /// The cache above the peer, where there is one.
    pub upstream: &'a Peer,
    pub table: &'a Table,
    pub update: &'a Table,
    pub scratch: &'a Path,
    pub budget: Duration,
    pub routers_percent: usize,
}

impl Trial<'_> {
    pub fn routers(&self, usual: usize) -> usize {
        (usual * self.routers_percent).div_ceil(100)
    }

    pub fn start(&self, table: &Table) -> Result<(Cache, Held, Duration)> {
        let mut cache = Cache::start(self.peer, table, self.scratch)?;
        let (held, delay) = cache.first_load()?;
        Ok((cache, held, delay))
    }

    /// At least one sample, then more until there are `most` or the budget is spent.
    pub fn repeat(
        &self,
        most: usize,
        mut sample: impl FnMut() -> Result<Duration>,
    ) -> Result<Vec<f64>> {
        let start = Instant::now();
        let mut samples = vec![millis(sample()?)];
        while samples.len() < most && start.elapsed() < self.budget {
            samples.push(millis(sample()?));
        }
        Ok(samples)
    }
}
