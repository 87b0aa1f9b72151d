mod templates;

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use super::daemon::Daemon;
use super::from::note;
use crate::config::Transport;
use crate::payload::Asn;
use crate::server::status::model::{Listener, Status};

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_enum)]
    router: Router,
    /// The address at which routers reach this cache [default: the listener's, or this host's]
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// Which listener to use [default: SSH for BIRD, else TCP]
    #[arg(long, value_enum)]
    transport: Option<Transport>,
    /// Only a listener of this view
    #[arg(long, value_name = "NAME")]
    view: Option<String>,
    /// The router's own AS, where its configuration must name that
    #[arg(long, value_name = "ASN", default_value = "64496")]
    asn: Asn,
    #[command(flatten)]
    daemon: Daemon,
}

/// What the text is for.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Router {
    Bird,
    Frr,
    Openbgpd,
    Gobgp,
    Iosxr,
    Junos,
    Sros,
    Eos,
    /// The lines of an SSH known_hosts file
    KnownHosts,
}

/// How a router reaches the cache. It holds no text from a file or a router.
struct Cache {
    address: SocketAddr,
    is_ssh: bool,
    known_hosts: Vec<String>,
    asn: Asn,
}

impl Router {
    /// The better first.
    fn transports(self) -> &'static [Transport] {
        match self {
            Router::KnownHosts => &[Transport::Ssh],
            Router::Bird => &[Transport::Ssh, Transport::Tcp],
            // The SSH client of Debian 12's FRR fails with other caches too.
            Router::Frr => &[Transport::Tcp, Transport::Ssh],
            // Its SSH needs a password, which a listener may not have.
            Router::Iosxr => &[Transport::Tcp, Transport::Ssh],
            _ => &[Transport::Tcp],
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let status: Status = serde_json::from_slice(&args.daemon.ask("GET", "/status?brief")?)?;
    let listener = choose(&args, &status.listeners)?;
    let ip = args.address.map_or_else(|| own_address(listener.address.ip()), Ok)?;
    let bound = listener.address.ip();
    if !bound.is_unspecified() && bound != ip {
        note(&format!("the listener is on {bound}, so something must pass {ip} on to it"));
    }
    if ip.is_loopback() {
        note(&format!("only this host can reach {ip}"));
    }
    let port = listener.address.port();
    let host = if port == 22 { ip.to_string() } else { format!("[{ip}]:{port}") };
    let cache = Cache {
        address: (ip, port).into(),
        is_ssh: listener.transport == Transport::Ssh,
        known_hosts: listener.public_keys.iter().map(|key| format!("{host} {key}")).collect(),
        asn: args.asn,
    };
    Ok(write!(io::stdout(), "{}", templates::text(args.router, &cache))?)
}

fn choose<'a>(args: &Args, listeners: &'a [Listener]) -> Result<&'a Listener> {
    let spoken = args.router.transports();
    let fitting = listeners.iter().filter(|listener| {
        spoken.contains(&listener.transport)
            && args.transport.is_none_or(|transport| transport == listener.transport)
            && args.view.as_ref().is_none_or(|view| *view == listener.view)
    });
    let rank = |listener: &&Listener| {
        let ip = listener.address.ip();
        let is_elsewhere = args.address.is_some_and(|wanted| wanted != ip && !ip.is_unspecified());
        (is_elsewhere, ip.is_loopback(), spoken.iter().position(|own| *own == listener.transport))
    };
    let spoken = Vec::from_iter(spoken.iter().map(Transport::to_string)).join(" or ");
    fitting
        .min_by_key(rank)
        .with_context(|| format!("no listener fits; this needs one with the transport {spoken}"))
}

/// For a listener on every address, the first that other hosts can reach.
fn own_address(bound: IpAddr) -> Result<IpAddr> {
    if !bound.is_unspecified() {
        return Ok(bound);
    }
    let addresses = nix::ifaddrs::getifaddrs()?.filter_map(|interface| {
        let address = interface.address?;
        let ipv6 = address.as_sockaddr_in6().map(|own| own.ip());
        let ipv6 = ipv6.filter(|ip| bound.is_ipv6() && !ip.is_unicast_link_local());
        address.as_sockaddr_in().map(|own| IpAddr::V4(own.ip())).or(ipv6.map(IpAddr::V6))
    });
    let Some(ip) = addresses.min_by_key(|ip| (ip.is_loopback(), ip.is_ipv6())) else {
        bail!("this host has no address; give --address");
    };
    note(&format!("using {ip}; give --address if routers reach this cache at another"));
    Ok(ip)
}
