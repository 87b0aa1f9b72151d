//! Replicas behind one address, and draining.

mod balancer;
mod drain;
mod identity;
mod kubernetes;

use std::net::TcpStream;
use std::process::{Command, Output};

use crate::support::daemon::{Daemon, VRPD};
use crate::support::router::Router;
use crate::support::wait_until;
use crate::upstream::{following, source};

pub const REPLICA: &str = "[[view]]\nname = 'default'\nreplica = true\n";

fn source_of(name: &str, leader: &Daemon) -> String {
    source(name, &format!("tcp://{}", leader.address("tcp")))
}

fn replica_of(leader: &Daemon) -> Daemon {
    let replica = following(&(source_of("leader", leader) + REPLICA));
    catch_up(&replica, leader);
    replica
}

#[track_caller]
fn catch_up(replica: &Daemon, leader: &Daemon) {
    wait_until("the leader's serial", || replica.serial() == leader.serial());
}

fn moved(router: &Router<TcpStream>, to: &Daemon) -> Router<TcpStream> {
    Router::resume(to.connect(), router.state.clone())
}

fn vrpd(daemon: &Daemon, line: &str) -> Output {
    let mut command = Command::new(VRPD);
    command.args(line.split(' ')).args(["--config", "vrpd.toml"]);
    command.current_dir(daemon.dir()).output().unwrap()
}

#[track_caller]
fn refused(daemon: &Daemon, line: &str, cause: &str) {
    let output = vrpd(daemon, line);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains(cause), "{line}: {error}");
}
