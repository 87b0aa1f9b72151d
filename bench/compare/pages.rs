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
const ROUNDS: u32 = 3;

/// Asks for what the overview and the list of routers do together.
fn keep_page_open(cache: &Cache) -> Result<()> {
    let phase = INTERVAL.mul_f64(fastrand::f64());
    for _ in 0..ROUNDS {
        sleep(phase);
        for route in ["/status?brief", "/routers", "/activity?period=1d"] {
            let mut socket = UnixStream::connect(cache.status_socket())?;
            write!(socket, "GET {route} HTTP/1.1\r\n\r\n")?;
            let mut head = [0; 12];
            socket.read_exact(&mut head)?;
            ensure!(head.ends_with(b"200"), "{route} was refused");
            io::copy(&mut socket, &mut io::sink())?;
        }
        sleep(INTERVAL - phase);
    }
    Ok(())
}

pub fn pages(trial: &Trial) -> Result<Vec<Figure>> {
    let (cache, held, _) = trial.start(trial.table)?;
    let routers = trial.routers(10_000);
    let mut fleet = cache.fleet(Transport::Tcp)?;
    fleet.join(routers, RAMP, Some(held))?;
    let mut figures = Vec::new();
    for pages in [0, PAGES] {
        let before = (cache.cpu(), Instant::now());
        let (samples, ()) = probe(&cache, held, || {
            thread::scope(|scope| {
                let open =
                    Vec::from_iter((0..pages).map(|_| scope.spawn(|| keep_page_open(&cache))));
                sleep(ROUNDS * INTERVAL);
                open.into_iter().try_for_each(|page| page.join().expect("a page does not panic"))
            })
        })?;
        let cpu = (cache.cpu() - before.0).div_duration_f64(before.1.elapsed());
        let label = |what| format!("{routers} routers, {pages} open pages: {what}");
        figures.push(Figure::time(label("Serial Query median"), &samples, 50));
        figures.push(Figure::time(label("Serial Query p99"), &samples, 99));
        figures.push(Figure::single(label("CPU"), "%", cpu * 100.0));
    }
    Ok(figures)
}
