//! A client that sends legal but extreme values at every stage. `extremes.py` has the cases.

use std::process::Command;

use rustix::process::Signal;

use crate::support::daemon::{Daemon, SSH, TCP};
use crate::support::export::numbered;
use crate::support::router::Update;
use crate::support::run;
use crate::support::ssh::serving;

const RECORDS: u32 = 3000;

pub fn run_case(daemon: &Daemon, case: &str) {
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", include_str!("extremes.py"), case]);
    python.args([daemon.address("ssh").port().to_string(), RECORDS.to_string()]);
    run(python.current_dir(daemon.dir()), "python3-paramiko");
}

/// The resolver is a stand-in that ends the process.
#[test]
fn a_gssapi_request_looks_up_no_name() {
    let (mut daemon, _) = serving(&numbered(0..RECORDS), SSH);
    daemon.stop(Signal::TERM);
    daemon.preload("#include <unistd.h>\nint getaddrinfo() { _exit(1); }");
    daemon.start();
    run_case(&daemon, "gssapi");
}

fn peak_mib(daemon: &Daemon) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid().as_raw_pid()));
    let status = status.unwrap();
    let kib = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    kib.parse::<u64>().unwrap() >> 10
}

#[test]
fn no_extreme_value_costs_another_router_its_session_or_the_server_its_memory() {
    let config = format!("{TCP}{SSH}legacy-algorithms = true");
    let (daemon, _) = serving(&numbered(0..RECORDS), &config);
    let mut bystander = daemon.router(2);
    bystander.load();
    let before = peak_mib(&daemon);
    let cases = "banners key-exchange rekeys logins packet-sizes windows requests";
    for case in cases.split(' ') {
        run_case(&daemon, case);
        assert_eq!(bystander.sync(), Update::default(), "{case}");
        assert!(peak_mib(&daemon) < before + 16, "{case}");
    }
}
