//! The measures of what one small change costs.

use super::cache::{Cache, Transport};
use super::peer::Kind;
use super::table::Table;
use super::trial::{Figure, Trial};
use crate::load::fleet::Fleet;
use crate::load::router::Held;
use anyhow::{Result, ensure};
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const SAMPLES: usize = 9;
/// Enough for two checkpoints with the real update.
const UPDATES_WRITTEN: usize = 50;
/// A day of updates every minute.
const SERIALS: u32 = 1500;

/// A cache and one router of it.
struct Served {
    cache: Cache,
    router: Fleet,
}

impl Served {
    fn new(mut cache: Cache) -> Result<Served> {
        let (held, _) = cache.first_load()?;
        let mut router = cache.fleet(Transport::Tcp)?;
        router.join(1, 1, Some(held))?;
        Ok(Served { cache, router })
    }

    /// Gives the cache the other table, and returns that and how long it took to reach the router.
    fn swap<'a>(&mut self, tables: [&'a Table; 2]) -> Result<(&'a Table, Duration)> {
        let next = tables[usize::from(self.router.all_hold(tables[0].content))];
        let replaced = self.cache.replace(next)?;
        self.router.wait("the router to hold the update", |fleet| fleet.all_hold(next.content))?;
        Ok((next, replaced.elapsed()))
    }
}

fn start(trial: &Trial, is_upper: bool, [table, update]: [&Table; 2]) -> Result<Cache> {
    let peer = if is_upper { trial.upstream } else { trial.peer };
    let mut cache = Cache::start(peer, table, trial.scratch)?;
    cache.expect(update);
    cache.first_load()?;
    Ok(cache)
}

pub fn file(trial: &Trial) -> Result<Vec<Figure>> {
    let tables = [trial.table, trial.update];
    let mut served = Served::new(start(trial, false, tables)?)?;
    let samples = trial.repeat(SAMPLES, || {
        // The random part keeps the change out of step with a cache that polls.
        served.router.run_for(Duration::from_millis(fastrand::u64(500..1500)))?;
        Ok(served.swap(tables)?.1)
    })?;
    let mut figures = vec![Figure::time("File replaced to one router up to date", &samples, 50)];
    if trial.peer.kind == Kind::Vrpd {
        let samples = trial.repeat(SAMPLES, || read_once(trial))?;
        figures.push(Figure::time("The same file read once by `vrpd lookup`", &samples, 50));
    }
    Ok(figures)
}

fn read_once(trial: &Trial) -> Result<Duration> {
    let mut command = Command::new(&trial.peer.program);
    command.args(["lookup", "192.0.2.0/24", "--ignore-age", "--from"]).arg(&trial.table.path);
    let start = Instant::now();
    ensure!(command.stdout(Stdio::null()).status()?.success(), "{command:?} failed");
    Ok(start.elapsed())
}

pub fn writes(trial: &Trial) -> Result<Vec<Figure>> {
    let tables = [trial.table, trial.update];
    let mut served = Served::new(start(trial, false, tables)?)?;
    let before = served.cache.written_kib();
    for _ in 0..UPDATES_WRITTEN {
        served.swap(tables)?;
    }
    served.router.run_for(Duration::from_secs(2))?;
    let value = (served.cache.written_kib() - before) / UPDATES_WRITTEN as f64;
    let label = "Written to disk per update, checkpoints included".into();
    Ok(vec![Figure { label, unit: "KiB", value, samples: UPDATES_WRITTEN }])
}

pub fn tier(trial: &Trial) -> Result<Vec<Figure>> {
    let tables = [trial.table, trial.update];
    let upper = start(trial, true, tables)?;
    let lower = upper.start_below(trial.peer, trial.scratch)?;
    cross("Change at an upstream cache to a router behind one tier", upper, lower, tables)
}

pub fn tier_with_large_table(trial: &Trial) -> Result<Vec<Figure>> {
    let size = trial.table.content.vrps as usize * 10;
    let table = Table::made_up(size, trial.scratch.join("large.json"))?;
    let update = table.made_up_update(trial.scratch.join("large-update.json"))?;
    let upper = start(trial, true, [&table, &update])?;
    let lower = upper.start_below(trial.peer, trial.scratch)?;
    cross("One tier, with a table 10 times as large", upper, lower, [&table, &update])
}

pub fn tier_with_history(trial: &Trial) -> Result<Vec<Figure>> {
    let tables = [trial.table, trial.update];
    let mut upper = start(trial, true, tables)?;
    let supplement = upper.add_supplement()?;
    upper.first_load()?;
    let mut lower = upper.start_below(trial.peer, trial.scratch)?;
    let (held, _) = lower.first_load()?;
    flap(&supplement, &lower, held, SERIALS, 8)?;
    cross(&format!("One tier, with a history of {SERIALS} serials"), upper, lower, tables)
}

/// Gives `cache` that many serials, each with `size` new VRPs in `supplement`, and none at the end.
pub fn flap(supplement: &Path, cache: &Cache, held: Held, serials: u32, size: u32) -> Result<()> {
    let mut notifies = subscribe(cache, held)?;
    for serial in (0..serials).rev() {
        let asns = (size * serial..size * serial + size).filter(|_| serial > 0);
        let roas: Vec<_> =
            asns.map(|asn| format!(r#"{{"prefix": "240.0.0.0/8", "asn": {asn}}}"#)).collect();
        let draft = supplement.with_extension("new");
        fs::write(&draft, format!(r#"{{"roas": [{}]}}"#, roas.join(",")))?;
        fs::rename(draft, supplement)?;
        notifies.read_exact(&mut [0; 12])?;
    }
    Ok(())
}

/// A connection that gets a Serial Notify for each new serial.
fn subscribe(cache: &Cache, held: Held) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(cache.address())?;
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    stream.write_all(&held.position.serial_query())?;
    // A Cache Response and an End of Data.
    stream.read_exact(&mut [0; 8 + 24])?;
    Ok(stream)
}

/// The clock starts when a router of the upper cache holds the change, which the tier hears of at
/// the same time.
fn cross(label: &str, upper: Cache, lower: Cache, tables: [&Table; 2]) -> Result<Vec<Figure>> {
    let mut upper = Served::new(upper)?;
    let mut lower = Served::new(lower)?;
    let mut samples = Vec::new();
    for _ in 0..SAMPLES {
        lower.router.run_for(Duration::from_secs(1))?;
        let (next, _) = upper.swap(tables)?;
        let start = Instant::now();
        lower.router.wait("the update to cross the tier", |fleet| fleet.all_hold(next.content))?;
        samples.push(crate::stats::millis(start.elapsed()));
    }
    Ok(vec![Figure::time(label, &samples, 50)])
}
