//! How many sessions the process's descriptors allow.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::listener::ConnectionLimits;
use crate::config::Config;

/// For the poll, signals, the log, status clients, old blobs, and starting a worker.
const RESERVE: usize = 64;
/// Its worker, and the two files of its records.
const PER_SOURCE: usize = 3;
/// A full table for each version, and two exports.
const PER_VIEW: usize = 5;
const LEAST_RESERVE: usize = 20;

/// Raises the limit as far as is allowed, and lowers the caps to what fits in it.
pub fn fit(config: &Config, before: ConnectionLimits) -> ConnectionLimits {
    let owned = config.listeners.len()
        + PER_SOURCE * config.sources.len()
        + PER_VIEW * config.all_views().len();
    let wanted = config.limits.sessions.saturating_add(owned + RESERVE) as u64;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let hard = maximum.unwrap_or(u64::MAX);
    // It is never lowered, since more sessions may be connected than a new limit allows.
    let limit = hard.min(wanted.max(current.unwrap_or(u64::MAX)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum: Some(hard) });
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let room = limit.saturating_sub(owned + (limit / 8).clamp(LEAST_RESERVE, RESERVE)).max(1);
    if room < config.limits.sessions && room.abs_diff(before.sessions) > RESERVE.min(room / 2) {
        log::info!(
            "the limit of {limit} open files allows {room} sessions; raise it (LimitNOFILE, \
             ulimit -n) for more"
        );
    }
    ConnectionLimits { sessions: config.limits.sessions.min(room), logins: config.limits.logins }
}
