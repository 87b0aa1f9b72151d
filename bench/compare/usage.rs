//! What a process and all its descendants use, from /proc. One that ends while being read counts as
//! nothing.

use rustix::process::Pid;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

struct Process {
    directory: PathBuf,
    id: u64,
    parent: u64,
    own_ticks: u64,
    ended_children_ticks: u64,
}

impl Process {
    /// Fields are numbered as in proc_pid_stat(5).
    fn read(directory: PathBuf) -> Option<Self> {
        let id = directory.file_name()?.to_str()?.parse().ok()?;
        let stat = fs::read_to_string(directory.join("stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        Some(Self {
            directory,
            id,
            parent: field(4)?,
            own_ticks: field(14)? + field(15)?,
            ended_children_ticks: field(16)? + field(17)?,
        })
    }

    fn cpu(&self) -> Duration {
        let ticks =
            |count| Duration::from_millis(count * 1000 / rustix::param::clock_ticks_per_second());
        let threads = entries(&self.directory.join("task"));
        let living: u64 =
            threads.filter_map(|thread| number_after(&thread.join("schedstat"), "")).sum();
        // schedstat counts nanoseconds but forgets threads that ended; the coarse ticks remember
        // them.
        Duration::from_nanos(living).max(ticks(self.own_ticks)) + ticks(self.ended_children_ticks)
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub fn number_after(path: &Path, label: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

fn family(root: Pid) -> Vec<Process> {
    let mut others: Vec<Process> = entries(Path::new("/proc")).filter_map(Process::read).collect();
    let root = root.as_raw_nonzero().get() as u64;
    let mut family: Vec<Process> = others.extract_if(.., |process| process.id == root).collect();
    let mut next = 0;
    while let Some(parent) = family.get(next).map(|process| process.id) {
        family.extend(others.extract_if(.., |process| process.parent == parent));
        next += 1;
    }
    family
}

/// User and kernel time so far.
pub fn cpu(root: Pid) -> Duration {
    family(root).iter().map(Process::cpu).sum()
}

fn total(root: Pid, file: &str, label: &str) -> f64 {
    let number = |process: &Process| number_after(&process.directory.join(file), label);
    family(root).iter().filter_map(number).sum::<u64>() as f64
}

/// PSS, and each file in memory once and whole, whether it is mapped or not.
pub fn memory_kib(root: Pid) -> f64 {
    let descriptors =
        family(root).into_iter().flat_map(|process| entries(&process.directory.join("fd")));
    let is_in_memory = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|target| target.to_string_lossy().starts_with("/memfd:"))
    };
    let files = descriptors.filter(is_in_memory).filter_map(|path| fs::metadata(path).ok());
    let blocks: BTreeMap<_, _> = files.map(|file| (file.ino(), file.blocks())).collect();
    let unshared = total(root, "smaps_rollup", "Pss:") - total(root, "smaps_rollup", "Pss_Shmem:");
    unshared + blocks.values().sum::<u64>() as f64 / 2.0
}

/// What has been written for the disk so far, in whole pages.
pub fn written_kib(root: Pid) -> f64 {
    total(root, "io", "write_bytes:") / 1024.0
}

/// The sum of each process's largest resident set, whether or not they coincided.
pub fn peak_kib(root: Pid) -> f64 {
    total(root, "status", "VmHWM:")
}
