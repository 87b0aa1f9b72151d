//! Seeded histories of a daemon in memory, checked after every step against an oracle of the rules.
//!
//! `VRPD_SIMULATION_HISTORIES` sets how many are run, and `VRPD_SIMULATION_SEED` the first seed. A
//! failure prints its seed and all that happened. tests/simulation/break-rules shows that it bites.

mod daemon;
mod history;
mod oracle;
mod replicas;
mod routers;
mod upstream;
mod world;

use std::panic::{self, AssertUnwindSafe};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[test]
fn every_history_keeps_the_rules() {
    let first = setting("VRPD_SIMULATION_SEED", 0);
    let count = setting("VRPD_SIMULATION_HISTORIES", 4000);
    let mut coverage = oracle::Coverage::new();
    for seed in first..first + count {
        let mut history = history::History::new(seed);
        if let Err(cause) = panic::catch_unwind(AssertUnwindSafe(|| history.run())) {
            println!("VRPD_SIMULATION_SEED={seed}");
            history.story.iter().for_each(|action| println!("{action:?}"));
            panic::resume_unwind(cause);
        }
        for (situation, times) in history.coverage {
            *coverage.entry(situation).or_default() += times;
        }
    }
    println!("{count} histories: {coverage:?}");
    let chances = coverage.get(routers::CHANCE).copied().unwrap_or_default();
    assert!(chances as u64 <= 2 + count / 20_000, "{chances} times {}", routers::CHANCE);
    // A simulation that never gets into trouble shows nothing.
    for situation in oracle::SITUATIONS.iter().filter(|_| count >= 1000) {
        assert!(coverage.contains_key(situation), "no history had {situation}");
    }
}
