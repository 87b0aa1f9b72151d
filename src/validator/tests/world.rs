//! Repositories in memory, and a relying party that polls them on a simulated clock.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use fastrand::Rng;
use rpki::uri;
use tempfile::TempDir;

use super::tree::{Ca, unix};
use crate::payload::{Dataset, Now, Timestamp};
use crate::validator::cache::Cache;
use crate::validator::fetch::{Contents, Repository};
use crate::validator::profile::Clock;
use crate::validator::relying_party::{Fetched, RelyingParty, Transfer};
use crate::validator::{Limits, Settings, anchor};

/// What one server publishes, by URI.
#[derive(Clone, Default)]
pub struct Files(pub BTreeMap<String, Bytes>);

impl Contents for Files {
    fn read(&self, uri: &uri::Rsync) -> Result<Bytes> {
        self.0.get(uri.as_str()).cloned().context("it is not in the repository")
    }
}

/// One server, for RRDP and rsync.
#[derive(Clone, Default)]
pub struct Server {
    pub files: Files,
    /// In seconds, for one transfer.
    pub delay: u64,
    pub has_no_rrdp: bool,
    pub has_no_rsync: bool,
}

pub struct World {
    pub servers: BTreeMap<usize, Server>,
    pub party: RelyingParty,
    pub now: Now,
    /// Each transfer so far, with the second of its start.
    pub polls: Vec<(Repository, u64)>,
    root: Ca,
    /// With the times at which they end.
    running: Vec<(Duration, Fetched)>,
    dir: TempDir,
}

/// A CA on the server with this number.
pub fn ca(name: &str, key: usize, server: usize, ipv4: &str) -> Ca {
    let host = format!("{server}.example");
    let ca = Ca::new(name, key).at(&format!("{host}/repo"), &format!("https://{host}/notify"));
    Ca { ipv4: ipv4.into(), ..ca }
}

pub fn server_of(uri: &str) -> usize {
    uri.split(['/', '.']).find_map(|part| part.parse().ok()).unwrap()
}

impl World {
    pub fn new(root: &Ca, seed: u64, limits: Limits) -> World {
        let dir = TempDir::new().unwrap();
        let tal = dir.path().join("ta.tal");
        fs::write(&tal, root.tal("https://0.example/ta.cer")).unwrap();
        let settings = Settings { limits, ..Settings::new(vec![tal]) };
        let anchors = anchor::read_tals(&settings.tals, &[]).unwrap();
        let cache = Some(Arc::new(Cache::unlocked(&dir.path().join("cache"), limits.cache_bytes)));
        let now = Now { wall: Timestamp::from_secs(unix(0)), uptime: Duration::ZERO };
        let party = RelyingParty::new(settings.into(), anchors, cache, now, Rng::with_seed(seed));
        let (servers, polls, running) = Default::default();
        World { servers, party, now, polls, root: root.clone(), running, dir }
    }

    /// A new relying party, which has seen the servers only as they are now.
    pub fn fresh(&self) -> World {
        let mut fresh = World::new(&self.root, 0, Limits::default());
        fresh.servers = self.servers.clone();
        fresh.servers.values_mut().for_each(|server| server.delay = 0);
        fresh.now = self.now;
        fresh.run(1);
        fresh
    }

    pub fn server(&mut self, number: usize) -> &mut Server {
        self.servers.entry(number).or_default()
    }

    pub fn publish(&mut self, ca: &mut Ca) {
        self.withdraw(ca);
        self.server(server_of(&ca.place)).files.0.extend(ca.issue_manifest());
    }

    pub fn withdraw(&mut self, ca: &Ca) {
        let files = &mut self.server(server_of(&ca.place)).files.0;
        files.retain(|uri, _| !uri.starts_with(ca.repository.as_str()));
    }

    pub fn table(&mut self) -> Option<Dataset> {
        Some(self.party.records()?.to_dataset(&[]))
    }

    /// The origins of all VRPs, sorted.
    pub fn origins(&mut self) -> Vec<u32> {
        let vrps = self.table().into_iter().flat_map(|table| table.vrps);
        itertools::sorted(vrps.map(|entry| entry.record.asn().0)).collect()
    }

    pub fn cache_bytes(&self) -> u64 {
        let files =
            ["points", "rrdp", "rsync"].map(|kind| self.dir.path().join("cache").join(kind));
        files.iter().flat_map(|dir| crate::validator::cache::sizes_below(dir)).sum()
    }

    pub fn run(&mut self, seconds: u64) {
        self.run_and_check(seconds, |_| {});
    }

    /// `check` is called after each round.
    pub fn run_and_check(&mut self, seconds: u64, mut check: impl FnMut(&mut World)) {
        for _ in 0..seconds {
            while self.start_round() {
                while self.party.is_in_round() {
                    self.party.step(self.now);
                }
                check(self);
            }
            self.now.wall = self.now.wall + Duration::from_secs(1);
            self.now.uptime = Duration::from_secs(self.now.uptime.as_secs() + 1);
        }
    }

    /// Says whether there is one.
    fn start_round(&mut self) -> bool {
        for transfer in self.party.start_due(self.now) {
            let (delay, fetched) = self.start(transfer);
            self.running.push((self.now.uptime + Duration::from_secs(delay), fetched));
        }
        self.now.uptime += Duration::from_micros(1);
        match self.running.iter().position(|(end, _)| *end <= self.now.uptime) {
            Some(place) => self.party.hear(self.running.remove(place).1, self.now),
            None => self.party.tick(self.now),
        }
        self.party.is_in_round()
    }

    /// A transfer brings what the server published when it started.
    fn start(&mut self, transfer: Transfer) -> (u64, Fetched) {
        let repository = match transfer {
            Transfer::Repository(repository) => repository,
            Transfer::Certificate(anchor) => {
                let root = anchor.root(self.root.self_signed(), Clock(self.now.wall)).ok();
                return (0, Fetched::Certificate(anchor, root, vec![]));
            }
        };
        self.polls.push((repository.clone(), self.now.uptime.as_secs()));
        let server = self.server(server_of(&repository.to_string()));
        let is_down = match repository {
            Repository::Rrdp(_) => server.has_no_rrdp,
            _ => server.has_no_rsync,
        };
        let outcome = match is_down {
            true => Err(anyhow!("it is down")),
            false => Ok(Arc::new(server.files.clone()) as Arc<dyn Contents>),
        };
        (server.delay, Fetched::Repository(repository, outcome, Duration::ZERO))
    }
}
