//! Faults of every kind, judged by one oracle. docs/reliability.md says how to run them for longer.

pub mod clock;
mod fixture;
mod fleet;
mod publishing;
pub mod rig;
mod routers;
mod seeded;
mod soak;
mod state;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}
