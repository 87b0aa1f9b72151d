//! Tests of the executable from outside: its sockets, its files and its log.

mod access;
mod commands;
mod confinement;
mod deltas;
mod deployment;
mod dump;
mod environment;
mod fleet;
mod formats;
mod global_table;
mod habits;
mod incident;
mod limits;
mod logs;
mod lookup;
mod metrics;
mod model_router;
mod notify;
mod peers;
mod protocol;
mod reload;
mod replicas;
mod restart;
#[cfg(feature = "rpki")]
mod rpki;
mod slurm;
mod sources;
mod ssh;
mod status;
mod stayrtr;
mod support;
mod torture;
mod upstream;
mod valgrind;

// The benchmark's routers, of which one thread runs thousands.
#[path = "../../bench/content.rs"]
mod content;
#[allow(dead_code, reason = "the benchmark uses the rest")]
#[path = "../../bench/load"]
mod load {
    pub mod fleet;
    pub mod link;
    pub mod router;
}
