//! A view's present table together with what went into it, read back from the state directory.

use std::hash::Hasher;

use anyhow::{Context, Result, ensure};
use twox_hash::XxHash3_64;

use super::messages::ViewRef;
use crate::config::Source;
use crate::payload::{Dataset, Timestamp};
use crate::slurm::{Exceptions, Strictness};
use crate::store::exceptions::{self, Texts};
use crate::store::generation::Stored;
use crate::store::lease::Lease;
use crate::store::snapshot::Snapshot;

pub struct Served<'a> {
    pub generation: Stored,
    view: &'a ViewRef,
    /// Of the sources in use, by their place in `view`.
    snapshots: Vec<Snapshot>,
    slurm: Texts,
}

impl<'a> Served<'a> {
    pub fn open(view: &'a ViewRef) -> Result<Self> {
        let generation =
            Stored::open(&view.state.generation(&view.name)).context("cannot read the table")?;
        ensure!(generation.metadata().has_table, "view {} has no data", view.name);
        let snapshots = view.sources.iter().map(|source| {
            Snapshot::open(&view.state.snapshot(&source.name))
                .with_context(|| format!("source {}", source.name))
        });
        let slurm =
            exceptions::read(&view.state.exceptions(&view.name), &view.slurm).unwrap_or_default();
        Ok(Served { generation, view, snapshots: snapshots.collect::<Result<_>>()?, slurm })
    }

    /// Differs whenever anything that can be told about the table may.
    pub fn revision(&self) -> Result<String> {
        let origins: Vec<_> =
            self.snapshots.iter().map(|snapshot| &snapshot.metadata().origin).collect();
        let basis = (
            env!("CARGO_PKG_VERSION"),
            self.generation.metadata(),
            origins,
            self.built(),
            &self.slurm,
            self.view,
        );
        let mut hasher = XxHash3_64::new();
        hasher.write(&serde_json::to_vec(&basis)?);
        Ok(format!("{:016x}", hasher.finish()))
    }

    /// When the oldest data in use was made, so that a cache downstream can tell that it is stale.
    pub fn built(&self) -> Option<Timestamp> {
        let built = |(snapshot, source): (&Snapshot, &Source)| {
            let lease = Lease::read(&self.view.state.lease(&source.name))
                .filter(|_| source.from.is_upstream());
            lease.map_or(snapshot.metadata().origin.built, |lease| lease.synced)
        };
        self.snapshots.iter().zip(&self.view.sources).map(built).min()
    }

    /// The data of each source in use. Expiry times that the view does not heed are left out.
    pub fn datasets(&self) -> Result<Vec<Dataset>> {
        let read = |(snapshot, source): (&Snapshot, &Source)| {
            let mut data = snapshot.dataset()?;
            if !source.check_expiry {
                data.forget_expiry();
            }
            Ok(data)
        };
        self.snapshots.iter().zip(&self.view.sources).map(read).collect()
    }

    pub fn exceptions(&self) -> Result<Exceptions> {
        Exceptions::parse(&self.slurm, Strictness::Lenient)
    }
}
