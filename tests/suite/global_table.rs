//! The real table of 20 July 2025.

use crate::support::daemon::{SSH, TCP};
use crate::support::export::{GLOBAL, Record, freshened, sample};
use crate::support::router::Router;
use crate::support::ssh::{Libssh, serving};

fn count<'a>(records: impl IntoIterator<Item = &'a Record>) -> [usize; 3] {
    let mut kinds = [0; 3];
    for record in records {
        kinds[usize::from(record.since())] += 1;
    }
    kinds
}

#[test]
#[ignore = "needs the third-party data"]
fn half_an_hour_of_the_global_table_is_9_announcements_and_6_withdrawals() {
    let (daemon, key) = serving(&sample(), &format!("{TCP}{SSH}"));
    daemon.publish_json(&freshened(GLOBAL[0]));
    let mut secure = Router::new(Libssh::connect(daemon.address("ssh"), &key), 2);
    let mut plain = daemon.router(0);
    assert_eq!(count(secure.load()), [723_521, 2, 100]);
    assert!(plain.load().iter().eq(secure.state.table.iter().take(723_521)));
    assert_eq!(daemon.status()["views"][0]["ipv4"], 580_366);

    let serial = daemon.publish_json(&freshened(GLOBAL[1]));
    assert_eq!([plain.notified(), secure.notified()], [serial; 2]);
    for update in [plain.sync(), secure.sync()] {
        assert_eq!((count(&update.announced)[0], count(&update.withdrawn)[0]), (9, 6));
    }
    assert!(daemon.router(2).load() == &secure.state.table);
}
