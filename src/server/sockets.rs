//! Finding a listening socket for each address of a new configuration.

use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use mio::net::TcpListener;
use socket2::SockRef;

use super::Server;
use super::listener::Listener;
use super::ports::Ports;
use crate::config::{Binding, Config, Listen};
use crate::transport::tcp;

/// Where a listener of the new configuration gets its socket.
pub enum SocketChoice {
    Kept(usize),
    New(TcpListener),
}

/// The sockets of a new configuration.
pub struct Sockets {
    pub listeners: Vec<SocketChoice>,
    /// The keys of the listeners that are no longer wanted.
    pub leaving: Vec<usize>,
    /// What takes the place of the status's TCP socket, unless that stays.
    pub http: Option<Option<(SocketAddr, TcpListener)>>,
}

impl Server {
    /// If this fails, the present sockets are as they were.
    pub(super) fn choose_sockets(&mut self, config: &Config) -> Result<Sockets> {
        let (kept, leaving) = self.pair_listeners(config);
        let old_http = self.status_listeners.tcp();
        let is_http_kept = old_http.map(|(address, _)| address) == config.status.http
            && old_http.is_none_or(|(_, socket)| self.ports.suits(socket, config));
        // A socket that stops listening stays bound, and no longer keeps a new one off its port.
        let is_in_the_way = |old: &BorrowedFd| {
            let port = tcp::address_of(*old).map(|address| address.port());
            config.addresses().any(|new| Some(new.port()) == port)
        };
        let old_sockets = leaving.iter().map(|&key| self.listeners[key].socket.as_fd());
        let old_sockets = old_sockets.chain(old_http.filter(|_| !is_http_kept).map(|old| old.1));
        let paused: Vec<_> = old_sockets.filter(is_in_the_way).collect();
        paused.iter().for_each(|old| _ = SockRef::from(old).shutdown(Shutdown::Read));
        let sockets = open_sockets(&mut self.ports, config, kept, is_http_kept);
        if sockets.is_err() {
            paused.iter().for_each(|old| _ = SockRef::from(old).listen(tcp::BACKLOG));
        }
        sockets.map(|sockets| Sockets { leaving, ..sockets })
    }

    /// Gives the key of the listener whose socket each new one keeps, and the keys of the rest.
    pub(super) fn pair_listeners(&self, config: &Config) -> (Vec<Option<usize>>, Vec<usize>) {
        let mut leaving: Vec<_> = self.listeners.iter().map(|(key, _)| key).collect();
        leaving.sort_by_key(|&key| self.listeners[key].place);
        let mut kept = vec![None; config.listeners.len()];
        // With port 0 several have one address, so like is paired with like first.
        let likenesses: [fn(&Listener, &Listen) -> bool; 2] = [
            |old, new| old.endpoint.listen == *new,
            |old, new| {
                let Listen { address, transport, .. } = old.endpoint.listen;
                old.address == new.address || (address, transport) == (new.address, new.transport)
            },
        ];
        for is_alike in likenesses {
            for (listen, choice) in config.listeners.iter().zip(&mut kept) {
                let can_be_kept = |old: &Listener| {
                    is_alike(old, listen)
                        && old.endpoint.listen.device == listen.device
                        && self.ports.suits(old.socket.as_fd(), config)
                };
                let place = leaving.iter().position(|&key| can_be_kept(&self.listeners[key]));
                *choice = choice.or_else(|| Some(leaving.remove(place?)));
            }
        }
        (kept, leaving)
    }
}

fn open_sockets(
    ports: &mut Ports,
    config: &Config,
    kept: Vec<Option<usize>>,
    is_http_kept: bool,
) -> Result<Sockets> {
    let mut open = |binding: Binding| {
        let socket = tcp::listen(ports.take(binding, config)?);
        socket.with_context(|| format!("cannot listen on {}", binding.address))
    };
    let http = match config.status.http {
        _ if is_http_kept => None,
        Some(address) => Some(Some((address, open(address.into())?))),
        None => Some(None),
    };
    let listeners = config.listeners.iter().zip(kept).map(|(listen, kept)| match kept {
        Some(key) => Ok(SocketChoice::Kept(key)),
        None => open(listen.binding()).map(SocketChoice::New),
    });
    Ok(Sockets { listeners: listeners.collect::<Result<_>>()?, leaving: vec![], http })
}
