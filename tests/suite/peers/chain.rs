//! Three tiers: StayRTR and RTRTR, then two vrpds joined by SSH, then BIRD.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::time::SystemTime;

use rustix::process::Signal;

use super::bird::Bird;
use super::global_table::{assert_same, vrps};
use super::process::Process;
use super::{Cache, after, before, only_session};
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH};
use crate::support::export::{GLOBAL, Table, freshened, json, visible};
use crate::support::ssh::Key;
use crate::support::{free_address, wait_until};
use crate::upstream::{following, source, wait_for_states};

struct Top {
    process: Process,
    address: SocketAddr,
}

impl Top {
    fn new(package: &'static str, export: &str) -> Top {
        let address = free_address();
        let top = Top { process: Process::new(package), address };
        top.publish(export);
        top
    }

    fn stayrtr(export: &str) -> Top {
        let Top { mut process, address } = Top::new("stayrtr", export);
        let mut command = process.command("stayrtr");
        command.args([
            "-cache",
            "table.json",
            "-refresh",
            "86400",
            "-metrics.addr",
            "",
            "-protocol",
            "1",
        ]);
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

/// BIRD, and all that it should have been sent so far.
struct Bottom {
    bird: Bird,
    held: Table,
    received: (usize, usize),
}

impl Bottom {
    /// BIRD must get to `table` by the records that differ, and no others.
    #[track_caller]
    fn reaches(&mut self, table: &Table) {
        self.received.0 += table.difference(&self.held).count();
        self.received.1 += self.held.difference(table).count();
        let (announced, withdrawn) = self.received;
        wait_until("the change to reach BIRD", || {
            let so_far = self.bird.received();
            so_far.0 >= announced && so_far.1 >= withdrawn && self.bird.serial().is_some()
        });
        self.held = self.bird.table();
        assert_same(&self.held, table);
        assert_eq!(self.bird.received(), self.received);
    }
}

/// StayRTR, which is preferred, gets the update and is killed.
/// BIRD falls back to RTRTR's table, until that is updated too.
fn carries(exports: [String; 2]) {
    let [old, new] = exports.each_ref().map(|export| vrps(export));
    let (stayrtr, rtrtr) = (Top::stayrtr(&exports[0]), Top::rtrtr(&exports[0]));
    let mut upper = Daemon::new();
    let key = Key::generate(upper.path("router"));
    upper.configure(
        &[
            PROMPT_NOTIFY,
            SSH,
            &stayrtr.source("stayrtr"),
            &rtrtr.source("rtrtr"),
            "preference = 200\n",
        ]
        .concat(),
    );
    upper.start();
    upper.wait_for_table();
    wait_for_states(&upper, &["fresh", "fresh"]);
    let Cache::Ssh { address, key, known_hosts } = Cache::ssh(&upper, &key) else { unreachable!() };
    let keys = format!("ssh-key = {key:?}\nknown-hosts = {known_hosts:?}\n");
    let lower = following(&(source("upper", &format!("ssh://rpki@{address}")) + &keys));
    lower.wait_for_table();
    let mut bird =
        Bottom { bird: Bird::connect(&Cache::tcp(&lower)), held: Table::new(), received: (0, 0) };
    bird.reaches(&old);
    let session = only_session(&lower);

    stayrtr.publish(&exports[1]);
    stayrtr.process.signal(Signal::HUP);
    bird.reaches(&new);
    stayrtr.process.signal(Signal::KILL);
    bird.reaches(&old);
    wait_for_states(&upper, &["disconnected", "fresh"]);
    rtrtr.publish(&exports[1]);
    bird.reaches(&new);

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
