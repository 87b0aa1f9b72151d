//! Three tiers: StayRTR and RTRTR, then two vrpds joined by SSH, then BIRD.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::time::SystemTime;

use super::bird::Bird;
use super::global_table::{assert_same, vrps};
use super::process::Process;
use super::{Cache, after, before, only_session};
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH};
use crate::support::export::{GLOBAL, Table, freshened, json, visible};
use crate::support::ssh::Key;
use crate::support::{wait_for, wait_until};
use crate::upstream::{following, source, wait_for_states};

struct Top {
    process: Process,
    address: SocketAddr,
}

impl Top {
    fn new(package: &'static str, export: &str) -> Top {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let top = Top { process: Process::new(package), address };
        top.publish(export);
        top
    }

    fn stayrtr(export: &str) -> Top {
        let Top { mut process, address } = Top::new("stayrtr", export);
        let mut command = process.command("stayrtr");
        command.args(["-cache", "table.json", "-refresh", "3", "-metrics.addr", "", "-protocol", "1"]);
        process.spawn(command.args(["-bind", &address.to_string()]).env_remove("STAYRTR_CACHE"));
        Top { process, address }
    }

    fn rtrtr(export: &str) -> Top {
        let Top { mut process, address } = Top::new("rtrtr", export);
        let config = format!(
            "log_target = 'stderr'\nhttp-listen = []\n\
             [units.table]\ntype = 'json'\nuri = 'file:table.json'\nrefresh = 1\n\
             [targets.below]\ntype = 'rtr'\nlisten = ['{address}']\nunit = 'table'\n"
        );
        process.write("rtrtr.conf", &config);
        process.spawn(process.command("rtrtr").args(["--config", &process.path("rtrtr.conf")]));
        Top { process, address }
    }

    fn publish(&self, export: &str) {
        self.process.write("draft", export);
        // RTRTR takes a file that is older than its last poll for unchanged.
        let soon = SystemTime::now() + std::time::Duration::from_secs(1);
        File::open(self.process.path("draft")).unwrap().set_modified(soon).unwrap();
        fs::rename(self.process.path("draft"), self.process.path("table.json")).unwrap();
    }

    fn source(&self, name: &str) -> String {
        source(name, &format!("tcp://{}", self.address))
    }
}

/// Waits for a serial other than `old` to reach BIRD, which must then hold `table`.
#[track_caller]
fn arrives(lower: &Daemon, bird: &mut Bird, old: Option<u32>, table: &Table) -> Option<u32> {
    let serial = wait_for("a new serial", || lower.serial().filter(|&new| Some(new) != old));
    bird.wait_for_serial(serial);
    assert_same(&bird.table(), table);
    Some(serial)
}

/// StayRTR, which is preferred, gets the update and is killed. BIRD falls back to RTRTR's table, until that is updated too.
fn carries(exports: [String; 2]) {
    let [old, new] = exports.each_ref().map(|export| vrps(export));
    let (mut stayrtr, rtrtr) = (Top::stayrtr(&exports[0]), Top::rtrtr(&exports[0]));
    let mut upper = Daemon::new();
    let key = Key::generate(upper.path("router"));
    upper.configure(
        &[PROMPT_NOTIFY, SSH, &stayrtr.source("stayrtr"), &rtrtr.source("rtrtr"), "preference = 200\n"]
            .concat(),
    );
    upper.start();
    wait_until("a source", || upper.serial().is_some());
    wait_for_states(&upper, &["fresh", "fresh"]);
    let Cache::Ssh { address, key, known_hosts } = Cache::ssh(&upper, &key) else { unreachable!() };
    let keys = format!("ssh-key = {key:?}\nknown-hosts = {known_hosts:?}\n");
    let lower = following(&(source("upper", &format!("ssh://rpki@{address}")) + &keys));
    lower.wait_for_table();
    let mut bird = Bird::connect(&Cache::tcp(&lower));
    let serial = arrives(&lower, &mut bird, None, &old);
    let session = only_session(&lower);

    stayrtr.publish(&exports[1]);
    let serial = arrives(&lower, &mut bird, serial, &new);
    stayrtr.process.kill();
    let serial = arrives(&lower, &mut bird, serial, &old);
    wait_for_states(&upper, &["disconnected", "fresh"]);
    rtrtr.publish(&exports[1]);
    arrives(&lower, &mut bird, serial, &new);

    let (added, removed) = (new.difference(&old).count(), old.difference(&new).count());
    assert_eq!(bird.received(), (old.len() + 2 * added + removed, added + 2 * removed));
    assert_eq!(only_session(&lower), session);
    for tier in [upper, lower] {
        assert_eq!(tier.sessions()[0]["full_loads"], 1);
    }
}

#[test]
fn carries_a_small_table_from_stayrtr_and_rtrtr_to_bird() {
    carries([before(), after()].map(|table| json(&visible(&table, 0))));
}

#[test]
#[ignore = "needs the third-party data"]
fn carries_the_real_table_from_stayrtr_and_rtrtr_to_bird() {
    carries(GLOBAL.map(freshened));
}
