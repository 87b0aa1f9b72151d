//! Where listening TCP sockets come from: systemd, binding ahead of giving up root, or binding now.

use std::io;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use socket2::Socket;

use super::systemd;
use crate::config::Config;
use crate::transport::tcp;

pub struct Ports {
    /// These stay, since they could not be bound again.
    from_systemd: Vec<Socket>,
    reserved: Vec<Socket>,
}

impl Ports {
    pub fn new(config: &Config) -> Result<Ports> {
        let from_systemd = systemd::sockets()?;
        for address in from_systemd.iter().filter_map(address_of) {
            if !config.addresses().any(|wanted| wanted == address) {
                log::warn!(
                    "systemd passed a socket for {address}, which is the address of no listener"
                );
            }
        }
        Ok(Ports { from_systemd, reserved: vec![] })
    }

    pub fn reserve(&mut self, config: &Config) -> Result<()> {
        for address in config.addresses().filter(|address| address.port() != 0) {
            let socket = self.take(address, config)?;
            self.reserved.push(socket);
        }
        Ok(())
    }

    /// A socket that is bound to `address`.
    pub fn take(&mut self, address: SocketAddr, config: &Config) -> Result<Socket> {
        let is_it = |socket: &Socket| address_of(socket) == Some(address);
        if let Some(at) = self.reserved.iter().position(is_it) {
            return Ok(self.reserved.swap_remove(at));
        }
        let socket = match self.from_systemd.iter().find(|socket| is_it(socket)) {
            Some(socket) => socket.try_clone(),
            None => tcp::bind(address, config.is_ipv6_only(address)),
        };
        let is_denied =
            socket.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
        let hint =
            if is_denied { " (a port below 1024 needs root or CAP_NET_BIND_SERVICE)" } else { "" };
        socket.with_context(|| format!("cannot listen on {address}{hint}"))
    }
}

fn address_of(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}
