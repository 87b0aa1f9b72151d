//! Bounds on the tree. Those on transfers are in `fetch`.

use std::time::Duration;

/// What one validator may use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// CAs from a trust anchor down.
    pub depth: usize,
    pub cas_per_anchor: usize,
    pub repositories_per_anchor: usize,
    pub files_per_manifest: usize,
    pub object_bytes: u64,
    pub point_bytes: usize,
    pub records: usize,
    pub records_per_point: usize,
    /// For the CA certificates, file names and rejections that are kept in memory.
    pub tree_bytes: usize,
    pub cache_bytes: u64,
    /// In the first pass, for the CAs that `Repeats` holds back.
    pub repeat_time: Duration,
    /// After this, a pass over all repositories waits for no more of them.
    pub fetch_time: Duration,
    /// After this, no more of one change is validated, and it ends with what it has.
    pub run_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            depth: 32,
            cas_per_anchor: 1_000_000,
            repositories_per_anchor: 1000,
            files_per_manifest: 200_000,
            object_bytes: 8 << 20,
            point_bytes: 1 << 30,
            records: 50_000_000,
            records_per_point: 1_000_000,
            tree_bytes: 2 << 30,
            cache_bytes: 20 << 30,
            repeat_time: Duration::from_secs(120),
            fetch_time: Duration::from_secs(60 * 60),
            run_time: Duration::from_secs(70 * 60),
        }
    }
}
