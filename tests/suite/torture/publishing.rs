//! Death and disk errors at each system call of publishing. Attaching strace to a worker takes
//! root.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tempfile::NamedTempFile;

use super::rig::{GENERATION, Rig, SNAPSHOT, WORKERS};
use super::routers::storm;
use super::state::HARMS;
use crate::slurm::{LOCAL, hits, prepared, slurm, started};
use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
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

/// Strikes the first such call of an update, then the second, until an update gets through
/// untouched.
fn at_every_step(calls: &[&str], fault: &str, mut aftermath: impl FnMut(&mut Rig)) {
    let (mut rig, mut strikes) = (Rig::serving(50, ""), 0);
    for (worker, call) in
        WORKERS.iter().flat_map(|worker| calls.iter().map(move |call| (worker, call)))
    {
        for nth in 1.. {
            let injector = Injector::attach(
                rig.daemon.worker(worker),
                call,
                &format!("{fault}:when={nth}"),
                &[],
            );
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

const STEPS: [&str; 6] = ["openat", "/^unlink", "write", "fsync", RENAME, "sendto"];

#[test]
fn as_root_a_worker_may_die_at_every_step() {
    at_every_step(&STEPS, "signal=KILL", |rig| {
        rig.converge();
        // Or each new worker would be started later than the last.
        rig.restart(Signal::TERM);
        rig.update();
    });
}

#[test]
fn as_root_all_may_die_at_every_step_and_find_another_table() {
    at_every_step(&STEPS, "signal=KILL", |rig| {
        rig.poll();
        rig.daemon.stop(Signal::KILL);
        rig.offer();
        rig.start();
    });
}

#[test]
fn as_root_the_disk_may_fail_at_every_step() {
    for error in ["error=ENOSPC", "error=EIO", "error=EROFS"] {
        at_every_step(&["openat", "write", "fsync", RENAME], error, |rig| {
            rig.poll();
            rig.offer();
            rig.refresh();
        });
    }
}

#[test]
fn as_root_a_full_disk_is_reported_and_outlasted() {
    for worker in WORKERS {
        let mut rig = Rig::serving(50, "");
        let injector = Injector::attach(rig.daemon.worker(worker), "write", "error=ENOSPC", &[]);
        let served = rig.table.clone();
        rig.offer();
        rig.daemon.wait_for_log("No space left on device");
        let offered = std::mem::replace(&mut rig.table, served);
        assert_eq!(rig.poll(), rig.fleet.len());
        rig.table = offered;
        drop(injector);
        rig.converge();
        rig.assert_only_deltas();
    }
}

#[test]
fn as_root_no_router_hears_of_a_serial_whose_rename_is_not_durable() {
    let mut rig = Rig::serving(50, "");
    let directory = rig.daemon.path(GENERATION).parent().unwrap().canonicalize().unwrap();
    let only_there = ["-P", directory.to_str().unwrap()];
    let injector =
        Injector::attach(rig.daemon.worker(WORKERS[1]), "fsync", "error=EIO", &only_there);
    rig.offer();
    rig.daemon.wait_for_log("Input/output error");
    let failures = || injector.log().matches("(INJECTED)").count();
    let before = failures();
    wait_until("more attempts", || {
        rig.refresh();
        assert_eq!(rig.poll(), 0, "a power cut could take this serial back");
        failures() > before + 3
    });
    drop(injector);
    rig.converge();
    rig.assert_only_deltas();
}

#[test]
fn as_root_harm_between_the_rename_and_the_report_is_noticed() {
    let mut rig = Rig::serving(500, "");
    for (worker, file) in WORKERS.into_iter().zip([SNAPSHOT, GENERATION]) {
        for harm in HARMS {
            let path = rig.daemon.path(file);
            let inode = || fs::metadata(&path).ok().map(|meta| meta.ino());
            let (old, injector) = (
                inode(),
                Injector::attach(rig.daemon.worker(worker), RENAME, "delay_exit=1s:when=1", &[]),
            );
            rig.offer();
            wait_until("the rename", || inode() != old);
            harm.inflict(&path, 0.5);
            rig.converge();
            drop(injector);
            storm(&mut rig, 1);
        }
    }
}

#[test]
fn as_root_the_status_of_a_view_changes_together_with_its_serial() {
    let filter = slurm(&[("prefixFilters", json!({"prefix": "10.0.0.0/8"}))]);
    let daemon = started(prepared(LOCAL, &[("local.slurm", &filter)]));
    let _slow_reports =
        Injector::attach(daemon.worker(WORKERS[1]), "sendto", "delay_enter=500ms", &[]);
    daemon.publish(&(&sample() | &numbered(0..8)));
    assert_eq!(hits(&daemon), [6]);
}

#[test]
fn as_root_a_first_table_is_not_served_before_the_status_shows_its_source() {
    let mut daemon = Daemon::new();
    daemon.write_export(&numbered(0..4));
    daemon.configure(&format!("{TCP}{SOURCE}"));
    // The pause follows the snapshot's rename, and outlasts the view's next look for it.
    let snapshot = daemon.dir().canonicalize().unwrap().join(SNAPSHOT);
    let only_there = snapshot.parent().unwrap().to_str().unwrap();
    let pause =
        ["strace", "-Df", "-P", only_there, "-etrace=fsync", "-einject=fsync:delay_exit=4s"];
    daemon.set_command(&[&pause[..], &[VRPD, "serve", "--config", "vrpd.toml"]].concat());
    daemon.start();
    daemon.wait_for_table();
    let status = daemon.status();
    assert_eq!(status["sources"][0]["state"], "fresh");
    assert_eq!(status["views"][0]["is_ready"], true);
    daemon.wait_for_log("(DELAYED)");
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
