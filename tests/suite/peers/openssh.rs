//! OpenSSH carries the subsystem, and the model router speaks through it.

use super::{after, before, serving};
use crate::support::export::visible;
use crate::support::router::Router;
use crate::support::ssh::OpenSsh;

#[test]
fn follows_in_every_version() {
    let (daemon, key) = serving(&before());
    let mut routers = [0, 1, 2]
        .map(|version| Router::new(OpenSsh::connect(daemon.address("ssh"), &key, &[]), version));
    for router in &mut routers {
        let expected = visible(&before(), router.state.version);
        assert_eq!(router.load(), &expected);
    }
    let serial = daemon.publish(&after());
    for router in &mut routers {
        assert_eq!(router.notified(), serial);
        router.sync();
        assert_eq!(router.state.table, visible(&after(), router.state.version));
    }
}
