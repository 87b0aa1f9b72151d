//! The measure of what open web pages cost the routers.

use super::cache::{Cache, Transport};
use super::measures::{RAMP, probe};
use super::trial::{Figure, Trial};
use anyhow::{Result, ensure};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

const PAGES: usize = 20;
/// As in the page.
const INTERVAL: Duration = Duration::from_secs(5);
/// Intervals with and without pages take turns, so that the host's own load weighs on both alike.
const ROUNDS: u32 = 18;

/// What the probe and the cache did with some pages open.
#[derive(Default)]
struct Tally {
    samples: Vec<f64>,
    cpu: Duration,
    time: Duration,
}

/// Asks once within an interval for what the overview and the list of routers need together.
fn refresh_page(cache: &Cache) -> Result<()> {
    sleep(INTERVAL.mul_f64(fastrand::f64()));
    for route in ["/status?brief", "/routers", "/activity?period=1d"] {
        let mut socket = UnixStream::connect(cache.status_socket())?;
        write!(socket, "GET {route} HTTP/1.1\r\n\r\n")?;
        let mut head = [0; 12];
        socket.read_exact(&mut head)?;
        ensure!(head.ends_with(b"200"), "{route} was refused");
        io::copy(&mut socket, &mut io::sink())?;
    }
    Ok(())
}

fn keep_pages_open(cache: &Cache, pages: usize) -> Result<()> {
    thread::scope(|scope| {
        let open = Vec::from_iter((0..pages).map(|_| scope.spawn(|| refresh_page(cache))));
        sleep(INTERVAL);
        open.into_iter().try_for_each(|page| page.join().expect("a page does not panic"))
    })
}

pub fn pages(trial: &Trial) -> Result<Vec<Figure>> {
    let (cache, held, _) = trial.start(trial.table)?;
    let routers = trial.routers(10_000);
    let mut fleet = cache.fleet(Transport::Tcp)?;
    fleet.join(routers, RAMP, Some(held))?;
    let mut tallies = [0, PAGES].map(|pages| (pages, Tally::default()));
    for _ in 0..ROUNDS {
        for (pages, tally) in &mut tallies {
            let cpu = cache.cpu();
            let start = Instant::now();
            let (samples, ()) = probe(&cache, held, || keep_pages_open(&cache, *pages))?;
            tally.samples.extend(samples);
            tally.cpu += cache.cpu() - cpu;
            tally.time += start.elapsed();
        }
    }
    let mut figures = Vec::new();
    for (pages, Tally { samples, cpu, time }) in tallies {
        let label = |what| format!("{routers} routers, {pages} open pages: {what}");
        figures.push(Figure::time(label("Serial Query median"), &samples, 50));
        figures.push(Figure::time(label("Serial Query p99"), &samples, 99));
        figures.push(Figure::single(label("CPU"), "%", cpu.div_duration_f64(time) * 100.0));
    }
    Ok(figures)
}
