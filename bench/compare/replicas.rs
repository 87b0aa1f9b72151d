//! The measure of what it costs when routers move between three caches behind HAProxy.

use super::cache::{Cache, Process};
use super::measures::RAMP;
use super::peer::Kind;
use super::table::Table;
use super::trial::{Figure, Trial};
use crate::load::fleet::Fleet;
use anyhow::{Context, Result};
use std::fmt::Write;
use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// With the global table, StayRTR's full loads would take hours.
const SMALL_TABLE: usize = 2_000;

/// Three caches, and the routers in front of them.
struct Site<'a> {
    /// vrpd's replicas follow it. Each StayRTR reads its own file.
    leader: Option<Cache>,
    caches: Vec<Cache>,
    fleet: Fleet,
    tables: [&'a Table; 2],
    /// Of the processes that have ended.
    spent: Duration,
}

impl Site<'_> {
    fn cpu(&self) -> Duration {
        self.spent + self.leader.iter().chain(&self.caches).map(Cache::cpu).sum::<Duration>()
    }

    /// Publishes the other table, and waits for every router to hold it.
    fn update(&mut self) -> Result<()> {
        self.tables.reverse();
        let [next, _] = self.tables;
        let readers = self.leader.as_mut().map_or(&mut self.caches[..], std::slice::from_mut);
        readers.iter_mut().try_for_each(|cache| cache.replace(next).map(drop))?;
        self.fleet.wait("every router to hold the update", |fleet| fleet.all_hold(next.content))
    }

    /// Its routers move while it is away.
    fn replace(&mut self, place: usize, is_killed: bool) -> Result<()> {
        let cache = &mut self.caches[place];
        if !is_killed && cache.kind == Kind::Vrpd {
            cache.drain(&mut self.fleet)?;
        }
        self.spent += cache.cpu();
        cache.stop(is_killed)?;
        self.update()?;
        self.caches[place].start_again()?;
        self.caches[place].first_load()?;
        // HAProxy must see it before the next one goes.
        self.fleet.run_for(Duration::from_millis(300))
    }
}

pub fn small(trial: &Trial) -> Result<Vec<Figure>> {
    let table = Table::made_up(SMALL_TABLE, trial.scratch.join("small.json"))?;
    let update = table.made_up_update(trial.scratch.join("small-update.json"))?;
    event(trial, [&table, &update], &format!("{SMALL_TABLE} VRPs"))
}

pub fn whole(trial: &Trial) -> Result<Vec<Figure>> {
    event(trial, [trial.table, trial.update], "whole table")
}

fn event(trial: &Trial, tables: [&Table; 2], size: &str) -> Result<Vec<Figure>> {
    let start = || -> Result<Cache> {
        let (mut cache, ..) = trial.start(tables[0])?;
        cache.expect(tables[1]);
        Ok(cache)
    };
    let leader = (trial.peer.kind == Kind::Vrpd).then(start).transpose()?;
    let start_cache = |_| match &leader {
        Some(leader) => leader.start_replica(trial.peer, trial.scratch),
        None => start(),
    };
    let mut caches = (0..3).map(start_cache).collect::<Result<Vec<_>>>()?;
    let front = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut fleet = caches[0].fleet_through(front.local_addr()?)?;
    let _haproxy = haproxy(trial, front, &caches)?;
    fleet.reconnects = true;
    let held = caches[0].first_load()?.0;
    let routers = trial.routers(2_000);
    fleet.join(routers, RAMP, leader.as_ref().map(|_| held))?;

    let mut site = Site { leader, caches, fleet, tables, spent: Duration::ZERO };
    let (cpu, bytes, answers) = (site.cpu(), site.fleet.bytes, site.fleet.answers.len());
    let began = Instant::now();
    site.replace(0, true)?;
    (0..3).try_for_each(|place| site.replace(place, false))?;
    let loads = site.fleet.answers[answers..].iter().filter(|answer| answer.is_full).count();
    let figures = [
        ("full loads", "loads", loads as f64),
        ("sent to routers", "MiB", (site.fleet.bytes - bytes) as f64 / f64::from(1 << 20)),
        ("CPU", "s", (site.cpu() - cpu).as_secs_f64()),
        ("time", "s", began.elapsed().as_secs_f64()),
    ];
    let figure = |(what, unit, value)| {
        Figure::single(
            format!("Crash and rolling restart, {routers} routers, {size}: {what}"),
            unit,
            value,
        )
    };
    Ok(figures.map(figure).into())
}

/// StayRTR has no readiness route and no PROXY protocol, so neither is used.
fn haproxy(trial: &Trial, front: TcpListener, caches: &[Cache]) -> Result<Process> {
    let mut config = String::from(
        "defaults\n mode tcp\n timeout connect 10s\n timeout client 1h\n timeout server 1h\n \
         option redispatch 1\nlisten rtr\n bind fd@0\n balance leastconn\n",
    );
    for (place, cache) in caches.iter().enumerate() {
        writeln!(config, " server s{place} {} check inter 100ms rise 1", cache.ssh_address())?;
    }
    let path = trial.scratch.join("haproxy.cfg");
    fs::write(&path, config)?;
    let mut command = Command::new("haproxy");
    command.args(["-db", "-f"]).arg(path).stdin(OwnedFd::from(front)).stderr(Stdio::null());
    command.spawn().map(Process).context("cannot run haproxy")
}
