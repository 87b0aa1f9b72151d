//! Who gets in. Routers differ by their source address in 127.0.0.0/8.

mod balancers;
pub mod client;
mod matrix;
mod passwords;
mod routers;
mod signatures;
mod tls;

use std::net::SocketAddr;

use crate::commands::succeed;
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, SOURCE};
use crate::support::export::sample;
use crate::support::ssh::Key;
use client::{Client, Via, dial, enter};

const TRANSPORTS: [&str; 3] = ["tcp", "ssh", "tls"];
const PASSWORD: &str = "correct horse";

/// A daemon with credentials of every kind in its directory.
struct Site {
    daemon: Daemon,
    key: Key,
    authority: Authority,
}

impl Site {
    fn new() -> Site {
        let (daemon, authority) = (Daemon::new(), Authority::new("site"));
        let own = authority.issue("cache.example");
        daemon.write("cache.pem", own.cert + &own.key);
        daemon.write("ca.pem", authority.pem());
        daemon.write("password", format!("{PASSWORD}\n"));
        daemon.write_export(&sample());
        Site { key: Key::generate(daemon.path("router")), daemon, authority }
    }

    fn serving(config: &str) -> Site {
        let mut site = Site::new();
        site.start(config);
        site
    }

    fn start(&mut self, config: &str) {
        self.daemon.configure(&format!("{config}\n{SOURCE}"));
        self.daemon.start();
        self.daemon.wait_for_table();
    }

    #[track_caller]
    fn reload(&mut self, config: &str) {
        self.daemon.configure(&format!("{config}\n{SOURCE}"));
        succeed(&self.daemon, "reload");
    }

    /// What a listener made by `listen` lets in.
    fn via(&self, transport: &str) -> Via<'_> {
        match transport {
            "tcp" => Via::Tcp,
            "ssh" => Via::Key(&self.key),
            _ => Via::Tls(&self.authority, None),
        }
    }

    /// A router that has loaded its table from the first listener of its transport, unless it was
    /// refused.
    fn enter(&self, from: &str, via: Via) -> Option<Client> {
        enter(dial(from, self.address(via.transport())), via)
    }

    fn address(&self, transport: &str) -> SocketAddr {
        let address = self.daemon.address(transport);
        (address.ip().to_canonical(), address.port()).into()
    }
}

fn listen(transport: &str, more: &str) -> String {
    listen_on("127.0.0.1", transport, more)
}

fn listen_on(host: &str, transport: &str, more: &str) -> String {
    let credentials = match transport {
        "ssh" => "authorized-keys = 'router.pub'",
        "tls" => "certificate = 'cache.pem'",
        _ => "",
    };
    format!("[[listen]]\ntransport = '{transport}'\naddress = '{host}:0'\n{credentials}\n{more}\n")
}

/// An IPv6 socket that takes IPv4 connections as `[::]` does, but on loopback only.
const MAPPED: &str = "[::ffff:127.0.0.1]";
