//! Many updates and connections. Descriptors and disk use must stay flat; memory is shown.

use std::fs;
use std::path::Path;

use super::fleet::Member;
use super::rig::{Rig, descriptors};
use super::setting;
use crate::support::wait_until;

/// What a small journal may grow by before its next checkpoint.
const MAX_ENTRIES_LEN: u64 = 400 << 10;
const CONNECTIONS_PER_UPDATE: u64 = 10;

fn disk_use(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_use(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |meta| meta.len()),
    }
}

/// In KiB. Unlike PSS, it does not depend on what else runs the same executable.
fn anonymous_memory(pid: i32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn nothing_piles_up() {
    let updates = setting("VRPD_SOAK_UPDATES", 200);
    let mut rig = Rig::serving(20, "history-size = '16KiB'");
    let processes = [vec![rig.daemon.pid().as_raw_pid()], rig.daemon.children()].concat();
    let open = || processes.iter().map(|&pid| descriptors(pid).len()).sum::<usize>();
    let mut first = None;
    println!("updates, connections, KiB of server and workers, descriptors, bytes on disk");
    for update in 1..=updates {
        rig.offer();
        rig.refresh();
        for n in 0..CONNECTIONS_PER_UPDATE {
            let transport = match (update % 5, n) {
                (0, 0) => "ssh",
                (_, 1) => "tls",
                _ => "tcp",
            };
            let mut visitor = Member::new(transport, (n % 3) as u8);
            visitor.stream = Some(rig.enter(transport));
            assert!(visitor.poll(&mut rig.oracle));
        }
        rig.converge();
        if update % (updates / 5).max(40) == 0 {
            wait_until("the visitors to be gone", || {
                rig.daemon.sessions().len() == rig.fleet.len()
            });
            let (files, bytes) = (open(), disk_use(&rig.daemon.path("state")));
            let memory: Vec<_> = processes.iter().map(|&pid| anonymous_memory(pid)).collect();
            println!("{update}, {}, {memory:?}, {files}, {bytes}", update * CONNECTIONS_PER_UPDATE);
            let (first_files, first_bytes) = *first.get_or_insert((files, bytes));
            assert!(bytes <= first_bytes + MAX_ENTRIES_LEN);
            // The last update's files and the status connection may still be open for a moment.
            wait_until("the descriptors to be as few as at first", || open() <= first_files + 2);
        }
    }
    rig.assert_only_deltas();
}
