//! An export on a web server.

use std::hash::Hasher;
use std::io::{self, Read};
use std::time::Duration;

use anyhow::{Context, Result};
use twox_hash::XxHash3_64;

use super::{Fetched, Fetcher};
use crate::config::{Source, Url};
use crate::format;
use crate::payload::Timestamp;
use crate::transport::http::{Client, Download, Settings};
use crate::view::Origin;

pub struct HttpFetcher {
    url: Url,
    settings: Settings,
    options: format::Options,
}

impl HttpFetcher {
    pub fn new(url: &Url, source: &Source, options: format::Options) -> Self {
        let settings = Settings {
            timeout: source.timeout().0,
            ca_file: source.ca_file.clone(),
            client_cert: source.client_cert.clone(),
            client_key: source.client_key.clone(),
        };
        HttpFetcher { url: url.clone(), settings, options }
    }

    fn read(&self, known: Option<&str>) -> Result<Fetched> {
        // Made for each attempt, so that a bad certificate file is a failed fetch and not a failed
        // worker.
        let download = Client::new(&self.settings)?.get(self.url.as_str(), known)?;
        let Some(Download { body, revision, modified }) = download else {
            return Ok(Fetched::Unchanged);
        };
        let mut body = Hashed(body, XxHash3_64::new());
        let data = format::read(&mut body, &self.options)?;
        // Only its end shows that a body is whole.
        io::copy(&mut body, &mut io::sink())?;
        let date = data.generated.or(modified);
        // Without a date, each download counts as new data.
        let built = date.unwrap_or_else(Timestamp::now);
        // Other data must have another revision, even where the server's headers are missing or the
        // same.
        let revision = format!("{revision}\n{built} {:016x}", body.1.finish());
        let origin = Origin { from: self.url.to_string(), date, revision };
        Ok(Fetched::New(Box::new(data), origin))
    }
}

impl Fetcher for HttpFetcher {
    fn patience(&self) -> Option<Duration> {
        Some(self.settings.timeout)
    }

    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched> {
        self.read(known).with_context(|| self.url.to_string())
    }
}

struct Hashed<R>(R, XxHash3_64);

impl<R: Read> Read for Hashed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1.write(&buffer[..len]))
    }
}
