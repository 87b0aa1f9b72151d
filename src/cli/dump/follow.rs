//! Changes in place of a table: `--follow` and `--serial`.

use std::io::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use serde_json::json;

use super::Args;
use crate::cli::from::{check_age, note, report_skipped};
use crate::cli::output;
use crate::cli::progress::Progress;
use crate::config::{Limits, Location, Url};
use crate::format::write::changes::Changes;
use crate::payload::{Dataset, Diff, Table, Timestamp};
use crate::rtr::router::{Event, Position};
use crate::rtr::{Serial, SessionId};
use crate::slurm::Exceptions;
use crate::source::upstream::{self, Client};
use crate::source::{self, Fetched};

const STEP: Duration = Duration::from_millis(100);

pub fn run(from: &Location, args: &Args) -> Result<()> {
    let printer = Printer { from, args, exceptions: args.options.exceptions()?, shown: None };
    match (from, args.serial) {
        (Location::Rtr(url), Some(serial)) => deltas(&printer, url, Serial(serial)),
        (Location::Rtr(url), None) => cache(printer, url),
        (_, None) => export(printer),
        (from, Some(_)) => {
            bail!("{from} has no serials; --serial needs a cache at tcp://, ssh:// or tls://")
        }
    }
}

struct Printer<'a> {
    from: &'a Location,
    args: &'a Args,
    exceptions: Exceptions,
    shown: Option<Table>,
}

impl Printer<'_> {
    /// Prints how `table` differs from the one before.
    fn table(&mut self, table: Table, position: Option<Position>) -> Result<()> {
        let table = self.args.selection.of(self.exceptions.apply(table));
        let (is_first, diff) =
            (self.shown.is_none(), self.shown.take().unwrap_or_default().diff(&table));
        self.shown = Some(table);
        if is_first || !diff.is_empty() { self.update(&diff, position) } else { Ok(()) }
    }

    fn update(&self, diff: &Diff, position: Option<Position>) -> Result<()> {
        let (changes, now) =
            (Changes { diff, is_blind: self.args.serial.is_some() }, Timestamp::now());
        output::print(|out| {
            if self.args.json {
                let mut members = super::members(position);
                members.insert("time".into(), json!(now.to_string()));
                return changes.json(out, members);
            }
            changes.text(out)?;
            let place = position
                .map(|position| format!(", now at {}", describe(position)))
                .unwrap_or_default();
            writeln!(
                out,
                "# {now}: {} added, {} removed{place}",
                diff.added.len(),
                diff.removed.len()
            )
        })
    }
}

fn describe(Position { version, session, serial }: Position) -> String {
    format!("version {version}, session {session}, serial {serial}")
}

fn load(from: &Location, client: &mut Client) -> Result<Dataset> {
    let progress = Progress::start(from, "records");
    upstream::read_once(client, |records| progress.set(records))
}

/// Only the first load must succeed; after it, the cache is tried for ever.
fn cache(mut printer: Printer, url: &Url) -> Result<()> {
    let mut client = printer.args.options.client(url)?;
    report_skipped(printer.from, &load(printer.from, &mut client)?.skipped);
    printer.table(client.session.table(), client.session.position())?;
    loop {
        match client.next(|_| {}) {
            Ok(Event::Synced(diff)) if diff.is_empty() => {}
            Ok(Event::Synced(_)) => {
                printer.table(client.session.table(), client.session.position())?
            }
            Ok(Event::CacheReset) => note(&format!("{url} has no delta; loading its whole table")),
            Ok(Event::NoData) => note(&format!("{url} has no data available")),
            Err(error) => {
                note(&format!("{error:#}; trying again"));
                sleep(client.backoff());
            }
        }
    }
}

/// Without the table, nothing can be recovered from.
fn deltas(printer: &Printer, url: &Url, serial: Serial) -> Result<()> {
    let args = printer.args;
    let source = args.options.source(printer.from)?;
    let mut held = match args.session {
        Some(id) => Position {
            version: source.dialect.limit(source.max_version),
            session: SessionId(id),
            serial,
        },
        None => {
            let mut scout = args.options.client(url)?;
            load(printer.from, &mut scout)?;
            let current =
                scout.session.position().ok_or_else(|| anyhow!("{url} named no session"))?;
            Position { serial, ..current }
        }
    };
    let (mut client, mut is_first) = (args.options.client(url)?, true);
    client.session.resume(held, None);
    loop {
        let event = client.next(|_| {})?;
        let refusal = format!("{url} has no delta from {}", describe(held));
        match (event, client.session.position()) {
            (Event::Synced(_), Some(now)) if client.session.has_table() => {
                bail!("{refusal}; it is at {}", describe(now))
            }
            (Event::Synced(Diff { added, removed }), Some(now)) => {
                let diff =
                    Diff { added: args.selection.of(added), removed: args.selection.of(removed) };
                if is_first || !diff.is_empty() {
                    printer.update(&diff, Some(now))?;
                }
                held = now;
                is_first = false;
            }
            (Event::NoData, _) => bail!("{url} has no data available"),
            _ => bail!("{refusal}: it answered with Cache Reset"),
        }
        if !args.follow {
            return Ok(());
        }
    }
}

/// A file or URL, whose records also change by expiring.
fn export(mut printer: Printer) -> Result<()> {
    let (from, options) = (printer.from, &printer.args.options);
    let (source, mut data) = (options.source(from)?, options.read(from)?);
    let mut fetcher = source::fetcher(&source, &Limits::default())?;
    let (mut revision, mut next_refresh) = (None, Instant::now());
    let mut next_change = Timestamp(0);
    loop {
        let now = Timestamp::now();
        if now >= next_change {
            options.expire(&mut data, now);
            next_change =
                data.expiries().filter(|&time| time > now).min().unwrap_or(Timestamp::NEVER);
            printer.table(Dataset::into_table([data.clone()]), None)?;
        }
        sleep(STEP);
        if !fetcher.is_due() && Instant::now() < next_refresh {
            continue;
        }
        next_refresh = Instant::now() + source.refresh().0;
        let outcome = fetcher.fetch(revision.as_deref()).and_then(|fetched| {
            let Fetched::New(new, origin) = fetched else { return Ok(()) };
            revision = Some(origin.revision.clone());
            check_age(&source, &new, origin)?;
            if new.skipped != data.skipped {
                report_skipped(from, &new.skipped);
            }
            data = *new;
            next_change = Timestamp(0);
            Ok(())
        });
        outcome.unwrap_or_else(|error| note(&format!("{error:#}; the last good data stays")));
    }
}
