//! The measures. README.md gives the method of each; in every figure, less is better.

use super::cache::{Cache, Transport};
use super::peer::Kind;
use super::table::Table;
use super::trial::{Figure, Trial};
use super::{changes, incident, pages, replicas};
use crate::load::{fleet::Fleet, link::USUAL_CIPHER, router::Held};
use crate::stats::{millis, percentile};
use anyhow::Result;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

/// Routers that connect at a time where their arrival is not what is measured.
pub const RAMP: usize = 64;
const SETTLE: Duration = Duration::from_secs(2);
const PROBE_PAUSE: Duration = Duration::from_millis(2);
/// About 110 kB: several SSH packets of the largest size, yet quick enough for hundreds of StayRTR
/// loads.
const SESSION_TABLE: usize = 5_000;

pub struct Measure {
    pub name: &'static str,
    pub takes_part: fn(Kind) -> bool,
    pub run: fn(&Trial) -> Result<Vec<Figure>>,
}

pub const ALL: &[Measure] = &[
    Measure { name: "cpu-tcp", takes_part: |_| true, run: |trial| cpu(trial, None, "TCP") },
    Measure {
        name: "cpu-ssh",
        takes_part: |kind| kind != Kind::Rtrtr,
        run: |trial| cpu(trial, Some(USUAL_CIPHER), "SSH"),
    },
    Measure { name: "cpu-ciphers", takes_part: is_vrpd, run: cpu_of_ciphers },
    Measure { name: "start", takes_part: is_cache, run: start },
    Measure { name: "restart", takes_part: is_cache, run: restart },
    Measure { name: "rest", takes_part: is_cache, run: rest },
    Measure { name: "session", takes_part: Kind::has_ssh, run: session },
    Measure { name: "busy", takes_part: is_cache, run: busy },
    Measure { name: "storm", takes_part: Kind::has_ssh, run: storm },
    Measure { name: "update", takes_part: is_cache, run: update },
    Measure { name: "file", takes_part: is_cache, run: changes::file },
    Measure { name: "writes", takes_part: is_vrpd, run: changes::writes },
    Measure { name: "tier", takes_part: Kind::can_follow, run: changes::tier },
    Measure { name: "tier-history", takes_part: is_vrpd, run: changes::tier_with_history },
    Measure { name: "tier-large", takes_part: is_vrpd, run: changes::tier_with_large_table },
    Measure { name: "impact", takes_part: is_vrpd, run: incident::impact },
    Measure { name: "history", takes_part: is_vrpd, run: incident::history },
    Measure { name: "replicas", takes_part: Kind::has_ssh, run: replicas::small },
    Measure { name: "replicas-whole", takes_part: is_vrpd, run: replicas::whole },
    Measure { name: "pages", takes_part: is_vrpd, run: pages::pages },
    Measure { name: "hold", takes_part: Kind::has_ssh, run: hold },
    Measure { name: "large", takes_part: is_vrpd, run: large },
];

fn is_vrpd(kind: Kind) -> bool {
    kind == Kind::Vrpd
}

fn is_cache(kind: Kind) -> bool {
    kind != Kind::Sendfile
}

fn cpu_of_ciphers(trial: &Trial) -> Result<Vec<Figure>> {
    let mut figures = cpu(trial, Some("chacha20-poly1305@openssh.com"), "SSH with chacha20")?;
    figures.extend(cpu(trial, Some("aes256-ctr"), "SSH with aes256-ctr")?);
    Ok(figures)
}

/// Over TCP if there is no cipher.
fn cpu(trial: &Trial, cipher: Option<&'static str>, name: &str) -> Result<Vec<Figure>> {
    let (mut cache, held, _) = trial.start(trial.table)?;
    cache.set_cipher(cipher.unwrap_or(USUAL_CIPHER));
    let mut fleet = cache.fleet(cipher.map_or(Transport::Tcp, |_| Transport::Ssh))?;
    fleet.join(1, 1, is_cache(cache.kind).then_some(held))?;
    sleep(SETTLE);
    let before = cache.cpu();
    let samples =
        trial.repeat(500, || fleet.ask(None).map(|answer| answer.ended - answer.asked))?.len();
    // The kernel brings schedstat up to date when a thread goes to sleep.
    sleep(Duration::from_millis(50));
    let value = millis(cache.cpu().saturating_sub(before)) / samples as f64;
    Ok(vec![Figure { label: format!("CPU per full load, {name}"), unit: "ms", value, samples }])
}

fn start(trial: &Trial) -> Result<Vec<Figure>> {
    let samples = trial.repeat(5, || Ok(trial.start(trial.table)?.2))?;
    Ok(vec![Figure::time("Start with empty state to first byte", &samples, 50)])
}

fn restart(trial: &Trial) -> Result<Vec<Figure>> {
    let (mut cache, ..) = trial.start(trial.table)?;
    let samples = trial.repeat(5, || {
        cache.restart()?;
        Ok(cache.first_load()?.1)
    })?;
    Ok(vec![Figure::time("Restart with state to first byte", &samples, 50)])
}

/// After a load over SSH, so that whatever one leaves behind is counted.
fn mib_at_rest(cache: &Cache) -> Result<f64> {
    if cache.kind.has_ssh() {
        cache.fleet(Transport::Ssh)?.join(1, 1, None)?;
    }
    sleep(SETTLE);
    Ok(cache.memory_kib() / 1024.0)
}

fn rest(trial: &Trial) -> Result<Vec<Figure>> {
    Ok(vec![Figure::single("Memory at rest", "MiB", mib_at_rest(&trial.start(trial.table)?.0)?)])
}

fn session(trial: &Trial) -> Result<Vec<Figure>> {
    let (cache, ..) =
        trial.start(&Table::made_up(SESSION_TABLE, trial.scratch.join("small.json"))?)?;
    let mut fleet = cache.fleet(Transport::Ssh)?;
    let mut memory_after = |routers| -> Result<f64> {
        fleet.join(routers, 4, None)?;
        fleet.run_for(SETTLE / 2)?;
        Ok(cache.memory_kib())
    };
    let samples = trial.routers(400);
    let before = memory_after(20)?;
    let value = (memory_after(samples)? - before) / samples as f64;
    Ok(vec![Figure {
        label: "Memory per SSH session after a load".into(),
        unit: "KiB",
        value,
        samples,
    }])
}

/// Times Serial Queries of one TCP router, on a thread of its own, for as long as `work` takes.
pub fn probe<T>(
    cache: &Cache,
    held: Held,
    work: impl FnOnce() -> Result<T>,
) -> Result<(Vec<f64>, T)> {
    let (ready, is_ready) = mpsc::channel();
    let (working, is_working) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let prober = scope.spawn(move || -> Result<Vec<f64>> {
            let mut fleet = cache.fleet(Transport::Tcp)?;
            fleet.join(1, 1, Some(held))?;
            ready.send(())?;
            let mut samples = Vec::new();
            loop {
                let answer = fleet.ask(Some(held))?;
                samples.push(millis(answer.ended - answer.asked));
                if is_working.recv_timeout(PROBE_PAUSE) != Err(mpsc::RecvTimeoutError::Timeout) {
                    return Ok(samples);
                }
            }
        });
        let outcome = is_ready.recv().map_err(Into::into).and_then(|()| work());
        drop(working);
        Ok((prober.join().expect("the probe does not panic")?, outcome?))
    })
}

fn busy(trial: &Trial) -> Result<Vec<Figure>> {
    let (cache, held, _) = trial.start(trial.table)?;
    let routers = trial.routers(200);
    let mut fleet = cache.fleet(Transport::Tcp)?;
    fleet.reload = true;
    let (samples, ()) = probe(&cache, held, move || {
        (0..routers).try_for_each(|_| fleet.add(None))?;
        fleet.run_for(trial.budget)
    })?;
    Ok(vec![Figure::time(
        format!("Serial Query p99 while {routers} routers take full loads"),
        &samples,
        99,
    )])
}

fn storm(trial: &Trial) -> Result<Vec<Figure>> {
    let (cache, held, _) = trial.start(trial.table)?;
    let routers = trial.routers(1_000);
    let mut fleet = cache.fleet(Transport::Ssh)?;
    let (samples, all_back) = probe(&cache, held, || {
        let start = Instant::now();
        Ok(fleet.join(routers, routers, Some(held))?.ended - start)
    })?;
    Ok(vec![
        Figure::time(
            format!("Serial Query p99 while {routers} SSH routers reconnect"),
            &samples,
            99,
        ),
        Figure::single(format!("{routers} SSH routers reconnected"), "ms", millis(all_back)),
    ])
}

/// A cache with routers that are up to date and will accept the update.
fn crowd(trial: &Trial, transport: Transport, routers: usize) -> Result<(Cache, Fleet)> {
    let (mut cache, held, _) = trial.start(trial.table)?;
    cache.expect(trial.update);
    let mut fleet = cache.fleet(transport)?;
    fleet.join(routers, RAMP, Some(held))?;
    Ok((cache, fleet))
}

/// Swaps the table for the update, or back, and returns the time until every router holds it.
fn swap(trial: &Trial, cache: &mut Cache, fleet: &mut Fleet) -> Result<Duration> {
    let next = if fleet.all_hold(trial.table.content) { trial.update } else { trial.table };
    // The random part keeps the change out of step with a cache that polls.
    fleet.run_for(Duration::from_millis(fastrand::u64(1000..2000)))?;
    let replaced = cache.replace(next)?;
    fleet.wait("every router to hold the update", |fleet| fleet.all_hold(next.content))?;
    Ok(replaced.elapsed())
}

fn update(trial: &Trial) -> Result<Vec<Figure>> {
    let routers = trial.routers(5_000);
    let (mut cache, mut fleet) = crowd(trial, Transport::Tcp, routers)?;
    let samples = trial.repeat(5, || swap(trial, &mut cache, &mut fleet))?;
    Ok(vec![Figure::time(format!("File replaced to {routers} routers up to date"), &samples, 50)])
}

fn hold(trial: &Trial) -> Result<Vec<Figure>> {
    let routers = trial.routers(10_000);
    let (mut cache, mut fleet) = crowd(trial, Transport::Ssh, routers)?;
    let mut swap = || swap(trial, &mut cache, &mut fleet).map(millis);
    let updates = [swap()?, swap()?];
    fleet.run_for(SETTLE)?;
    let (before, start) = (cache.cpu(), Instant::now());
    fleet.run_for(trial.budget)?;
    let idle = cache.cpu().saturating_sub(before).div_duration_f64(start.elapsed());
    Ok(vec![
        Figure::time(format!("{routers} SSH sessions: slower of two updates"), &updates, 100),
        Figure::single(
            format!("{routers} SSH sessions: memory"),
            "MiB",
            cache.memory_kib() / 1024.0,
        ),
        Figure::single(format!("{routers} SSH sessions: idle CPU"), "%", idle * 100.0),
    ])
}

fn large(trial: &Trial) -> Result<Vec<Figure>> {
    let cost = |times: usize| -> Result<[f64; 3]> {
        let size = trial.table.content.vrps as usize * times;
        let table = Table::made_up(size, trial.scratch.join("large.json"))?;
        let mut last = None;
        let starts = trial.repeat(3, || {
            last = None;
            Ok(last.insert(trial.start(&table)?).2)
        })?;
        let (cache, ..) = last.expect("one start at least");
        Ok([percentile(&starts, 50), mib_at_rest(&cache)?, cache.peak_kib() / 1024.0])
    };
    let ([time, _, peak], [large_time, large_rest, large_peak]) = (cost(1)?, cost(10)?);
    Ok(vec![
        Figure::single("Table 10 times as large: start to first byte", "ms", large_time),
        Figure::single("Table 10 times as large: growth of that time", "times", large_time / time),
        Figure::single("Table 10 times as large: memory at rest", "MiB", large_rest),
        Figure::single("Table 10 times as large: peak memory", "MiB", large_peak),
        Figure::single("Table 10 times as large: growth of that peak", "times", large_peak / peak),
    ])
}
