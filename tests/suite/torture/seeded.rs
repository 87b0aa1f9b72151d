//! Faults in a random order, landing on updates under way.

use std::collections::{BTreeMap, VecDeque};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Signal, kill_process};

use super::rig::{Rig, TRANSPORTS, WORKERS};
use super::routers::{VICES, misbehave, storm};
use super::setting;
use super::state::HARMS;
use crate::support::daemon::JOURNAL;

/// Each death doubles the wait for the next worker, until the server starts anew.
const DEATHS_PER_START: usize = 3;

#[test]
fn routers_hold_only_published_tables_whatever_happens() {
    let (seed, seconds) = (setting("VRPD_TORTURE_SEED", 1), setting("VRPD_TORTURE_SECONDS", 20));
    println!("VRPD_TORTURE_SEED={seed}");
    let (mut rng, mut rig) =
        (Rng::with_seed(seed), Rig::serving(1000, "[limits]\nworker-timeout = '2s'"));
    let (mut tally, mut rogues, mut deaths) = (BTreeMap::<_, usize>::new(), VecDeque::new(), 0);
    let end = Instant::now() + Duration::from_secs(seconds);
    while Instant::now() < end {
        for _ in 0..rng.usize(1..=3) {
            rig.offer();
            sleep(Duration::from_millis(rng.u64(..80)));
            let (worker, harm) = (rng.choice(WORKERS).unwrap(), rng.choice(HARMS).unwrap());
            let file = rig.daemon.path(JOURNAL);
            let fault = match if deaths < DEATHS_PER_START { rng.u8(..40) } else { 0 } {
                0..6 => {
                    rig.restart(Signal::KILL);
                    deaths = 0;
                    "server killed"
                }
                6..12 => {
                    let _ = kill_process(rig.daemon.worker(worker), Signal::KILL);
                    deaths += 1;
                    "worker killed"
                }
                12 => {
                    let _ = kill_process(rig.daemon.worker(worker), Signal::STOP);
                    deaths += 1;
                    "worker hung"
                }
                13..17 => {
                    rig.converge();
                    rig.daemon.stop(Signal::KILL);
                    harm.inflict(&file, rng.f64());
                    rig.start();
                    "file harmed while stopped"
                }
                17..23 => {
                    harm.inflict(&file, rng.f64());
                    rig.converge();
                    "file harmed while running"
                }
                23..25 => {
                    storm(&mut rig, 30);
                    "storm"
                }
                25..28 => {
                    rig.daemon.request("POST", "/reload");
                    "reload"
                }
                _ => {
                    let (vice, transport) =
                        (rng.choice(VICES).unwrap(), rng.choice(TRANSPORTS).unwrap());
                    rogues.push_front(misbehave(
                        &rig,
                        vice,
                        transport,
                        rng.bool(),
                        &mut rng.fork(),
                    ));
                    rogues.truncate(10);
                    "rogue router"
                }
            };
            *tally.entry(fault).or_default() += 1;
            rig.poll();
        }
        rig.converge();
        storm(&mut rig, 1);
    }
    println!("{tally:?}; {} tables checked", rig.oracle.checks);
}
