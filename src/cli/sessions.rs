use std::io::{self, Write};

use anyhow::Result;

use super::daemon::Daemon;
use super::layout;
use super::table::{age, bytes, or_dash};
use crate::config::{Network, Transport};
use crate::payload::Timestamp;
use crate::server::status::model::{Router, Session, Status};
use crate::words::counted;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Only routers that do not hold the current serial
    #[arg(long)]
    behind: bool,
    /// Only the [[router]] entries that have no session
    #[arg(long, conflicts_with_all = ["behind", "view", "transport"])]
    absent: bool,
    /// Only routers at this address or within this prefix
    #[arg(long, value_name = "PREFIX")]
    address: Option<Network>,
    /// Only routers of this [[router]] entry
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Only routers of this view
    #[arg(long, value_name = "NAME")]
    view: Option<String>,
    /// Only routers on this transport
    #[arg(long, value_name = "NAME")]
    transport: Option<Transport>,
    /// Print the JSON of /sessions, which has more fields
    #[arg(long)]
    json: bool,
}

impl Args {
    fn selects(&self, session: &Session) -> bool {
        !self.absent
            && (!self.behind || session.why_behind.is_some())
            && self.address.is_none_or(|network| network.contains(session.address))
            && (self.name.is_none() || self.name == session.name)
            && self.view.as_ref().is_none_or(|view| *view == session.view)
            && self.transport.is_none_or(|transport| transport == session.transport)
    }

    fn absent_routers(&self) -> Result<Vec<Router>> {
        if self.behind || self.view.is_some() || self.transport.is_some() {
            return Ok(Vec::new());
        }
        let mut routers =
            serde_json::from_slice::<Status>(&self.daemon.ask("GET", "/status")?)?.routers;
        routers.retain(|Router { record, is_connected, .. }| {
            let is_within =
                |network: Network| record.address.is_some_and(|own| network.contains(own));
            !is_connected
                && self.address.is_none_or(is_within)
                && self.name.as_ref().is_none_or(|name| *name == record.name)
        });
        Ok(routers)
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut sessions: Vec<Session> = serde_json::from_slice(&args.daemon.ask("GET", "/sessions")?)?;
    let (total, now, out) =
        (sessions.len(), Timestamp::now(), &mut io::BufWriter::new(io::stdout().lock()));
    sessions.retain(|session| args.selects(session));
    sessions.sort_by_key(|session| session.id);
    let absent = args.absent_routers()?;
    if args.json {
        let json = if args.absent {
            serde_json::to_string(&absent)
        } else {
            serde_json::to_string(&sessions)
        };
        writeln!(out, "{}", json?)?;
        return Ok(out.flush()?);
    }
    let rows = sessions.iter().map(|session| {
        [
            session.id.to_string(),
            std::net::SocketAddr::new(session.address, session.port).to_string(),
            or_dash(session.name.as_ref().or(session.ssh_user.as_ref())),
            session.transport.to_string(),
            or_dash(session.version),
            session.state.clone(),
            or_dash(session.serial),
            or_dash(session.behind),
            age(session.last_query, now),
            bytes(session.bytes_sent),
            bytes(session.bytes_pending as u64),
            session
                .why_behind
                .iter()
                .chain(&session.last_error)
                .cloned()
                .collect::<Vec<_>>()
                .join("; "),
        ]
    });
    let rows = rows.chain(absent.iter().map(|Router { record, .. }| {
        let mut row = [(); 12].map(|()| "-".to_owned());
        let seen =
            record.last_seen.map(|_| format!("last seen {} ago; ", age(record.last_seen, now)));
        row[1] = or_dash(record.address);
        row[2] = record.name.clone();
        row[5] = record.absent_state().into();
        row[11] = seen.unwrap_or_default() + &record.why_absent();
        row
    }));
    if !sessions.is_empty() || !absent.is_empty() {
        let head = [
            "ID", "ROUTER", "NAME", "VIA", "V", "STATE", "SERIAL", "BEHIND", "QUERIED", "SENT",
            "PENDING", "NOTE",
        ];
        layout::table(out, head, rows.collect())?;
    }
    out.flush()?;
    if args.absent && absent.is_empty() {
        return Ok(writeln!(io::stderr(), "no router is absent")?);
    }
    let absent = absent.iter().filter(|router| !router.record.is_of_replica).count();
    let absent = (absent > 0).then(|| format!("; {} absent", counted(absent, "router")));
    let total = counted(total, "session");
    Ok(writeln!(io::stderr(), "{} of {total}{}", sessions.len(), absent.unwrap_or_default())?)
}
