//! The wall clock jumps; the monotonic clock does not.

use rustix::process::Signal;

use super::rig::Rig;
use crate::support::daemon::{Daemon, VRPD};
use crate::support::export::Table;
use crate::support::faketime;

/// From its next start, the daemon's clock is what the file `clock` says, in libfaketime's terms.
pub fn fake(daemon: &mut Daemon, clock: &str) {
    let preload = faketime::preload();
    let settings = "TZ=UTC FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 \
                    FAKETIME_DISABLE_SHM=1 NO_FAKE_STAT=1";
    let words = ["env", &preload].into_iter().chain(settings.split(' '));
    daemon.write("clock", clock);
    daemon.set_command(&words.chain([VRPD, "serve", "--config", "vrpd.toml"]).collect::<Vec<_>>());
}

fn rig() -> Rig {
    let mut rig = Rig::serving(50, "");
    fake(&mut rig.daemon, "+0");
    rig.restart(Signal::TERM);
    rig.update();
    rig
}

#[test]
fn jumps_within_the_life_of_the_data_disturb_nobody() {
    let mut rig = rig();
    for clock in ["+12h", "-6h", "+0", "-1h", "-3650d"] {
        rig.daemon.write("clock", clock);
        rig.update();
        rig.update();
    }
    rig.assert_only_deltas();
    rig.daemon.stop(Signal::TERM);
}

#[test]
fn a_table_that_a_jump_made_stale_returns_with_the_clock() {
    let mut rig = rig();
    rig.oracle.offer(&Table::new());
    for clock in ["+2d", "+3650d", "+36500d"] {
        let table = std::mem::take(&mut rig.table);
        rig.daemon.write("clock", clock);
        rig.converge();
        rig.table = table;
        rig.daemon.write("clock", "+0");
        rig.converge();
    }
    rig.daemon.stop(Signal::TERM);
}
