//! The load generator, and its command.

pub mod fleet;
pub mod link;
pub mod router;

use crate::stats::{millis, percentile, rounded};
use anyhow::{Context, Result, bail, ensure};
use fleet::Fleet;
use link::{Login, Target, USUAL_CIPHER};
use std::net::ToSocketAddrs;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
#[group(id = "load")]
pub struct Args {
    /// tcp://HOST:PORT or ssh://[USER@]HOST:PORT
    cache: String,
    /// The routers' private key, for SSH. The cache's host key is not checked
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[arg(long, value_name = "N", default_value = "100")]
    routers: NonZeroUsize,
    /// How many routers may be connecting or loading at a time
    #[arg(long, value_name = "N", default_value = "100")]
    at_once: NonZeroUsize,
    /// Only the first router takes a full load; the others join with a Serial Query
    #[arg(long)]
    serial: bool,
    /// Stay connected for this long, following updates
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    hold: Option<Duration>,
    /// Fail unless the table has this many VRPs
    #[arg(long, value_name = "N")]
    expect: Option<u64>,
    /// The longest wait for an answer
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

impl Args {
    fn target(&self) -> Result<Target> {
        let (host, login) = match self.cache.split_once("://") {
            Some(("tcp", host)) => (host, None),
            Some(("ssh", rest)) => {
                let (user, host) = rest.split_once('@').unwrap_or(("rpki", rest));
                let key = self.key.clone().context("an ssh:// cache needs --key FILE")?;
                (host, Some(Login { user: user.into(), key, cipher: USUAL_CIPHER }))
            }
            _ => bail!("{}: expected tcp://HOST:PORT or ssh://[USER@]HOST:PORT", self.cache),
        };
        let mut addresses =
            host.to_socket_addrs().with_context(|| format!("cannot resolve {host}"))?;
        Ok(Target {
            address: addresses.next().with_context(|| format!("{host} has no address"))?,
            login,
        })
    }
}

pub fn run(args: &Args) -> Result<()> {
    let mut fleet = Fleet::new(&args.target()?, &[], args.timeout)?;
    let start = Instant::now();
    let first = fleet.join(1, 1, None)?.held;
    let vrps = first.content.vrps;
    let expected = args.expect.unwrap_or(vrps);
    ensure!(vrps == expected, "the cache serves {vrps} VRPs, not {expected}");
    fleet.join(args.routers.get() - 1, args.at_once.get(), args.serial.then_some(first))?;
    let (seconds, megabytes) = (start.elapsed().as_secs_f64(), fleet.bytes as f64 / 1e6);
    println!(
        "{} routers hold {vrps} VRPs after {seconds:.2} s and {megabytes:.1} MB",
        args.routers
    );
    print_answers(&mut fleet);
    if let Some(hold) = args.hold {
        fleet.run_for(hold)?;
        println!(
            "held for {}, with {} more answers",
            humantime::format_duration(hold),
            fleet.answers.len()
        );
        print_answers(&mut fleet);
    }
    Ok(())
}

fn print_answers(fleet: &mut Fleet) {
    let times: Vec<f64> =
        fleet.answers.drain(..).map(|answer| millis(answer.ended - answer.asked)).collect();
    if !times.is_empty() {
        let [median, p99, longest] =
            [50, 99, 100].map(|percent| rounded(percentile(&times, percent)));
        println!("query to End of Data: median {median} ms, p99 {p99} ms, longest {longest} ms");
    }
}
