//! Where listening TCP sockets come from: systemd, binding ahead of giving up root, or binding now.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use socket2::{SockRef, Socket};

use super::systemd;
use crate::config::{Binding, Config};
use crate::transport::tcp::{self, address_of};
use crate::wire::Attachment;

pub struct Ports {
    /// These stay, since they could not be bound again.
    from_systemd: Vec<Socket>,
    /// Each with its address in the configuration.
    reserved: Vec<(SocketAddr, Socket)>,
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

    /// From a handover.
    pub fn inherit(
        from_systemd: Vec<Attachment>,
        bound: Vec<(SocketAddr, Attachment)>,
    ) -> io::Result<Ports> {
        let open = |socket: Attachment| socket.into_owned().map(Socket::from);
        let reserved = bound.into_iter().map(|(address, socket)| Ok((address, open(socket)?)));
        Ok(Ports {
            from_systemd: from_systemd.into_iter().map(open).collect::<io::Result<_>>()?,
            reserved: reserved.collect::<io::Result<_>>()?,
        })
    }

    pub fn of_systemd(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.from_systemd.iter().map(AsFd::as_fd)
    }

    /// Whether a socket takes the address families that a new one on its address would.
    pub fn suits(&self, socket: BorrowedFd, config: &Config) -> bool {
        let is_wildcard = |address: &SocketAddr| address.ip() == Ipv6Addr::UNSPECIFIED;
        let Some(address) = address_of(socket).filter(is_wildcard) else { return true };
        let is_given = self.of_systemd().any(|given| address_of(given) == Some(address));
        is_given || SockRef::from(&socket).only_v6().ok() == Some(config.is_ipv6_only(address))
    }

    pub fn reserve(&mut self, config: &Config) -> Result<()> {
        let mut reserved = Vec::new();
        for binding in config.bindings().filter(|binding| binding.address.port() != 0) {
            reserved.push((binding.address, self.take(binding, config)?));
        }
        self.reserved.append(&mut reserved);
        Ok(())
    }

    pub fn take(&mut self, binding: Binding, config: &Config) -> Result<Socket> {
        let Binding { address, device } = binding;
        let is_it = |socket: &Socket| {
            address_of(socket) == Some(address) && tcp::is_on_device(socket, device)
        };
        let is_reserved =
            |(own, socket): &(_, Socket)| *own == address && tcp::is_on_device(socket, device);
        if let Some(place) = self.reserved.iter().position(is_reserved) {
            return Ok(self.reserved.remove(place).1);
        }
        let socket = match self.from_systemd.iter().find(|socket| is_it(socket)) {
            Some(socket) => socket.try_clone(),
            None => tcp::bind(binding, config.is_ipv6_only(address), config.reuse_port),
        };
        let is_denied =
            socket.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
        let hint =
            if is_denied { " (a port below 1024 needs root or CAP_NET_BIND_SERVICE)" } else { "" };
        socket.with_context(|| format!("cannot listen on {address}{hint}"))
    }
}
