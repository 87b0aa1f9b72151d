//! Reading a source that is named on the command line.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::progress::Progress;
use crate::config::{self, Limits, Location, SlurmOptions, Source, Span, Url};
use crate::format::Format;
use crate::logging::printable;
use crate::payload::{Dataset, Now, Skipped, Timestamp};
use crate::rtr::router::Position;
use crate::rtr::{Dialect, Version};
use crate::slurm::Exceptions;
use crate::source::{self, upstream};
use crate::view::{self, Metadata, Origin, SlurmSet, SourceSettings, Texts};
use crate::words::counted;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Reading a source")]
pub struct FromOptions {
    /// Apply a SLURM file, directory or https URL; may be repeated
    #[arg(long, value_name = "PATH", value_parser = slurm_location)]
    slurm: Vec<Location>,
    /// Take data however old it is, and records that have expired
    #[arg(long)]
    pub ignore_age: bool,
    /// What a file or URL holds
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t)]
    pub input_format: Format,
    /// The limit for a whole transfer [default: 2m]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
    /// The authorities to trust for https:// and tls://
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The certificate to show to https:// and tls://
    #[arg(long, value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
    /// What the certificate of a tls:// cache must name, if not its host
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// The private key to log in to an ssh:// cache with
    #[arg(long, value_name = "FILE", conflicts_with = "password_file")]
    ssh_key: Option<PathBuf>,
    /// Holds the password for an ssh:// cache
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The fingerprint or public key of an ssh:// cache; may be repeated
    #[arg(long, value_name = "KEY")]
    host_key: Vec<String>,
    /// The host keys of ssh:// caches, in OpenSSH format
    #[arg(long, value_name = "FILE")]
    known_hosts: Option<PathBuf>,
    /// The highest protocol version to offer a cache
    #[arg(long, value_name = "N", default_value = "2", value_parser = version)]
    max_version: Version,
    /// The protocol that a cache speaks
    #[arg(long, value_enum, default_value_t)]
    dialect: Dialect,
}

impl FromOptions {
    /// Each option goes only to the sources that it suits, so that two of different kinds can share
    /// them.
    pub fn source(&self, from: &Location) -> Result<Source> {
        let mut source = Source::new(from.clone());
        source.timeout = self.timeout;
        if self.ignore_age {
            source.ignore_age();
        }
        if from.is_upstream() {
            source.max_version = self.max_version;
            source.dialect = self.dialect;
        } else {
            source.format = self.input_format;
        }
        let scheme = match from {
            Location::File(_) | Location::Rpki => "file",
            Location::Http(url) | Location::Rtr(url) => url.scheme(),
        };
        // An http:// URL may redirect to https://.
        if matches!(scheme, "http" | "https" | "tls") {
            source.ca_file = self.ca_file.clone();
            source.client_cert = self.client_cert.clone();
            source.client_key = self.client_key.clone();
        }
        if scheme == "tls" {
            source.server_name = self.server_name.clone();
        }
        if scheme == "ssh" {
            anyhow::ensure!(
                !self.host_key.is_empty() || self.known_hosts.is_some(),
                "{from}: the cache's host key must be known; give --host-key or --known-hosts"
            );
            source.ssh_key = self.ssh_key.clone();
            source.password_file = self.password_file.clone();
            source.host_keys = self.host_key.clone();
            source.known_hosts = self.known_hosts.clone();
        }
        config::check_source(&source).with_context(|| from.to_string())?;
        Ok(source)
    }

    /// Refuses what `serve` would refuse for its age. Records that have expired are still in it.
    pub fn read(&self, from: &Location) -> Result<Dataset> {
        Ok(self.read_with_position(from)?.0)
    }

    /// Also gives the session and serial, if the source is a cache.
    pub fn read_with_position(&self, from: &Location) -> Result<(Dataset, Option<Position>)> {
        let progress = Progress::start(from, "records");
        let (data, position) = if let Location::Rtr(url) = from {
            let mut client = self.client(url)?;
            let data = upstream::read_once(&mut client, |records| progress.set(records))?;
            (data, client.session.position())
        } else {
            let source = self.source(from)?;
            let (mut data, origin) = source::read_once(&source, &Limits::default())?;
            // Without it, a copy of old data would pass for new.
            data.generated = data.generated.or(origin.date).or(Some(Timestamp::now()));
            check_age(&source, &data, origin)?;
            (data, None)
        };
        drop(progress);
        report_skipped(from, &data.skipped);
        Ok((data, position))
    }

    pub fn client(&self, url: &Url) -> Result<upstream::Client> {
        Ok(upstream::Client::new(
            url,
            &self.source(&Location::Rtr(url.clone()))?,
            &Limits::default(),
        ))
    }

    pub fn expire(&self, data: &mut Dataset, now: Timestamp) {
        if !self.ignore_age {
            data.expire(now);
        }
    }

    pub fn has_slurm(&self) -> bool {
        !self.slurm.is_empty()
    }

    fn slurm_options(&self) -> SlurmOptions {
        let paths = self.slurm.iter().filter_map(Location::path);
        paths.flat_map(source::slurm::passed_over).for_each(|warning| note(&warning));
        SlurmOptions { ca_file: self.ca_file.clone(), ..SlurmOptions::default() }
    }

    /// Without parsing them.
    pub fn slurm_texts(&self) -> Result<Texts> {
        let options = self.slurm_options();
        let texts = self.slurm.iter().map(|location| source::slurm::read(location, &options));
        Ok(texts.collect::<Result<Vec<_>>>().context("SLURM")?.concat())
    }

    pub fn slurm(&self) -> Result<SlurmSet> {
        let set = source::slurm::read_set(&self.slurm, &self.slurm_options()).context("SLURM")?;
        set.exceptions.warnings().iter().for_each(|warning| note(warning));
        Ok(set)
    }

    pub fn exceptions(&self) -> Result<Exceptions> {
        self.slurm().map(|set| set.exceptions)
    }
}

/// Refuses what `serve` would refuse for its age.
pub fn check_age(source: &Source, data: &Dataset, origin: Origin) -> Result<()> {
    let now = Now::read();
    view::check_age(&SourceSettings::of(source), &Metadata::new(data, origin, now), now)
}

pub fn report_skipped(from: &Location, skipped: &Skipped) {
    if skipped.count > 0 {
        note(&format!("{from}: skipped {}, such as:", counted(skipped.count, "entry")));
        skipped.samples.iter().for_each(|sample| note(&format!("  {sample}")));
    }
}

/// A message on standard error.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "vrpd: {}", printable(text));
}

fn version(text: &str) -> Result<Version, &'static str> {
    text.parse().unwrap_or(u8::MAX).try_into()
}

fn slurm_location(text: &str) -> Result<Location, String> {
    let location: Location = text.parse()?;
    let is_safe =
        location.path().is_some() || location.url().is_some_and(|url| url.scheme() == "https");
    is_safe
        .then_some(location)
        .ok_or_else(|| "SLURM comes from a file, a directory or an https URL".into())
}
