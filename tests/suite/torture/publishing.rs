//! Death and disk errors at each system call of publishing. Attaching strace to a worker takes
//! root.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::UNIX_EPOCH;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tempfile::NamedTempFile;

use super::rig::{Rig, WORKERS};
use super::state::HARMS;
use crate::slurm::{LOCAL, hits, prepared, slurm, started};
use crate::support::daemon::JOURNAL;
use crate::support::export::{numbered, sample};
use crate::support::wait_until;

const RENAME: &str = "/^rename";

struct Injector {
    strace: Child,
    log: NamedTempFile,
}

impl Injector {
    fn attach(worker: Pid, call: &str, fault: &str, options: &[&str]) -> Injector {
        let log = NamedTempFile::new().unwrap();
        let mut strace = Command::new("strace");
        strace
            .args([format!("-p{}", worker.as_raw_pid()), format!("-etrace={call}")])
            .args(options);
        strace.arg(format!("-einject={call}:{fault}")).stderr(File::create(log.path()).unwrap());
        let injector = Injector { strace: strace.spawn().expect("the package strace"), log };
        wait_until("strace to attach", || injector.log().contains("attached"));
        injector
    }

    fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    fn has_struck(&self) -> bool {
        ["(INJECTED)", "killed by SIGKILL"].iter().any(|sign| self.log().contains(sign))
    }
}

impl Drop for Injector {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.strace), Signal::TERM);
        let _ = self.strace.wait();
    }
}

/// A system call of a worker's main thread, and whether it is made only for a checkpoint.
type Step = (&'static str, &'static str, bool);

const DISK_STEPS: [Step; 6] = [
    (WORKERS[1], "write", false),
    (WORKERS[1], "fdatasync", false),
    (WORKERS[1], "openat", true),
    (WORKERS[1], "write", true),
    (WORKERS[1], "fsync", true),
    (WORKERS[1], RENAME, true),
];
const OTHER_STEPS: [Step; 4] = [
    (WORKERS[0], "read", false),
    (WORKERS[0], "write", false),
    (WORKERS[0], "sendmsg", false),
    (WORKERS[1], "sendmsg", false),
];

/// Strikes the first such call of an update, then the second, until an update gets through
/// untouched.
fn at_every_step(steps: &[Step], fault: &str, mut aftermath: impl FnMut(&mut Rig)) {
    let (mut rig, mut strikes) = (Rig::serving(50, ""), 0);
    for &(worker, call, is_checkpoint) in steps {
        for nth in 1.. {
            let injector = Injector::attach(
                rig.daemon.worker(worker),
                call,
                &format!("{fault}:when={nth}"),
                &[],
            );
            if is_checkpoint {
                // The worker takes this for a change from outside, and writes the journal anew.
                File::open(rig.daemon.path(JOURNAL)).unwrap().set_modified(UNIX_EPOCH).unwrap();
            }
            rig.offer();
            wait_until("the fault or the table", || {
                injector.has_struck() || rig.poll() == rig.fleet.len()
            });
            if !injector.has_struck() {
                assert!(nth > 1, "the worker for {worker} never calls {call}: {}", injector.log());
                break;
            }
            drop(injector);
            strikes += 1;
            aftermath(&mut rig);
            rig.converge();
        }
    }
    rig.assert_only_deltas();
    assert!(!rig.daemon.log().contains("damaged"));
    println!("{fault}: {strikes} steps");
}

#[test]
fn as_root_a_worker_may_die_at_every_step() {
    at_every_step(&[&DISK_STEPS[..], &OTHER_STEPS].concat(), "signal=KILL", |rig| {
        rig.converge();
        // Or each new worker would be started later than the last.
        rig.restart(Signal::TERM);
        rig.update();
    });
}

#[test]
fn as_root_all_may_die_at_every_step_and_find_another_table() {
    at_every_step(&[&DISK_STEPS[..], &OTHER_STEPS].concat(), "signal=KILL", |rig| {
        rig.poll();
        rig.daemon.stop(Signal::KILL);
        rig.offer();
        rig.start();
    });
}

#[test]
fn as_root_the_disk_may_fail_at_every_step() {
    for error in ["error=ENOSPC", "error=EIO", "error=EROFS"] {
        at_every_step(&DISK_STEPS, error, |rig| {
            rig.poll();
            rig.offer();
            rig.refresh();
        });
    }
}

#[test]
fn as_root_no_router_hears_of_a_serial_that_is_not_durable() {
    let faults = [
        ("write", "ENOSPC", "No space left on device"),
        ("fdatasync", "EIO", "Input/output error"),
    ];
    for (call, error, text) in faults {
        let mut rig = Rig::serving(50, "");
        let journal = rig.daemon.path(JOURNAL).canonicalize().unwrap();
        let only_there = ["-P", journal.to_str().unwrap()];
        let injector = Injector::attach(
            rig.daemon.worker(WORKERS[1]),
            call,
            &format!("error={error}"),
            &only_there,
        );
        let served = rig.table.clone();
        rig.offer();
        rig.daemon.wait_for_log(text);
        let offered = std::mem::replace(&mut rig.table, served);
        let failures = || injector.log().matches("(INJECTED)").count();
        let before = failures();
        wait_until("more attempts", || {
            rig.refresh();
            assert_eq!(rig.poll(), rig.fleet.len(), "a power cut could take a new serial back");
            failures() > before + 3
        });
        assert!(rig.daemon.status()["views"][0]["last_error"].as_str().unwrap().contains(text));
        rig.table = offered;
        drop(injector);
        rig.converge();
        rig.restart(Signal::KILL);
        rig.converge();
        rig.assert_only_deltas();
    }
}

#[test]
fn as_root_a_slow_disk_keeps_no_router_waiting() {
    let mut rig = Rig::new(50, "");
    let served = rig.table.clone();
    let injector =
        Injector::attach(rig.daemon.worker(WORKERS[1]), "fdatasync", "delay_enter=100s", &[]);
    rig.offer();
    wait_until("the write", || injector.log().contains("fdatasync("));
    rig.table = served;
    assert_eq!(rig.poll(), rig.fleet.len());
}

#[test]
fn as_root_harm_to_the_journal_during_a_sync_is_noticed() {
    for harm in HARMS {
        let mut rig = Rig::serving(50, "");
        let injector =
            Injector::attach(rig.daemon.worker(WORKERS[1]), "fdatasync", "delay_enter=100s", &[]);
        rig.offer();
        wait_until("the write", || injector.log().contains("fdatasync("));
        harm.inflict(&rig.daemon.path(JOURNAL), 0.5);
        drop(injector);
        rig.daemon.wait_for_log("was changed from outside");
        rig.converge();
        rig.restart(Signal::KILL);
        rig.update();
        rig.assert_only_deltas();
    }
}

#[test]
fn as_root_the_status_of_a_view_changes_together_with_its_serial() {
    let filter = slurm(&[("prefixFilters", json!({"prefix": "10.0.0.0/8"}))]);
    let daemon = started(prepared(LOCAL, &[("local.slurm", &filter)]));
    let _slow_reports =
        Injector::attach(daemon.worker(WORKERS[1]), "sendmsg", "delay_enter=500ms", &[]);
    daemon.publish(&(&sample() | &numbered(0..8)));
    assert_eq!(hits(&daemon), [6]);
}

#[test]
fn a_hung_worker_is_replaced() {
    let mut rig = Rig::serving(50, "[limits]\nworker-timeout = '3s'");
    for worker in WORKERS {
        kill_process(rig.daemon.worker(worker), Signal::STOP).unwrap();
        rig.update();
        rig.daemon.wait_for_log(&format!("the worker for {worker} hung"));
    }
    rig.assert_only_deltas();
}
