//! Conditional downloads. No message holds a URL, since one may hold secrets.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use flate2::read::MultiGzDecoder;
use ureq::http::header::{self, HeaderName};
use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};
use ureq::unversioned::transport::DefaultConnector;
use ureq::{Agent, Timeout};

use super::proxy;
use super::rules::{Rules, Screen};
use super::target::Target;
use crate::payload::Timestamp;
use crate::transport::pem::{self, Pem};

const MAX_REDIRECTS: usize = 10;
const USER_AGENT: &str = concat!("vrpd/", env!("CARGO_PKG_VERSION"));

#[derive(Clone, Debug)]
pub struct Settings {
    /// For the whole transfer, from name resolution to the last byte, with all redirects.
    pub timeout: Duration,
    /// Replaces the system's authorities.
    pub ca_file: Option<PathBuf>,
    pub client_cert: Option<PathBuf>,
    /// Unless given, the key is in `client_cert`.
    pub client_key: Option<PathBuf>,
}

pub struct Client {
    settings: Settings,
}

pub struct Download {
    /// Without its content encoding, and of any length. Reading fails if it is cut or late.
    pub body: Box<dyn Read + Send>,
    /// The ETag and the Last-Modified header, a line each.
    pub revision: String,
    pub modified: Option<Timestamp>,
}

impl Client {
    /// Fails if a certificate file is unusable. Each download reads the files anew.
    pub fn new(settings: &Settings) -> Result<Client> {
        tls(settings, false)?;
        Ok(Client { settings: settings.clone() })
    }

    /// Gives nothing if the resource is still at the revision `known`.
    pub fn get(&self, url: &str, known: Option<&str>) -> Result<Option<Download>> {
        self.get_under(&Rules::until(Instant::now() + self.settings.timeout), url, known)
    }

    pub fn get_under(
        &self,
        rules: &Rules,
        url: &str,
        known: Option<&str>,
    ) -> Result<Option<Download>> {
        let conditions: Vec<_> = [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE]
            .into_iter()
            .zip(known.unwrap_or_default().lines())
            .filter(|(_, value)| !value.is_empty())
            .collect();
        let mut target = Target::parse(url)?;
        for _ in 0..=MAX_REDIRECTS {
            (rules.admit)(target.uri().authority().map_or("", |authority| authority.as_str()))?;
            let response = self.request(&target, &conditions, rules)?;
            match response.status().as_u16() {
                200 => return self.download(response).map(Some),
                304 if !conditions.is_empty() => return Ok(None),
                304 => {
                    bail!("the server answered 304 Not Modified to a request without conditions")
                }
                301..=303 | 307 | 308 => {
                    let location = text(&response, header::LOCATION);
                    target = target.follow(location.context("a redirect names no location")?)?;
                }
                _ => bail!("the server answered {}", describe(response.status())),
            }
        }
        bail!("more than {MAX_REDIRECTS} redirects")
    }

    fn request(
        &self,
        target: &Target,
        conditions: &[(HeaderName, &str)],
        rules: &Rules,
    ) -> Result<Response<ureq::Body>> {
        self.send(target, rules, |agent| {
            let mut request = agent.get(target.uri()).header(header::ACCEPT_ENCODING, "gzip");
            for (name, value) in conditions {
                request = request.header(name, *value);
            }
            if let Some(authorization) = target.authorization() {
                request = request.header(header::AUTHORIZATION, authorization);
            }
            request.call()
        })
    }

    /// Gives the body of the answer, which may have `max_len` bytes. No redirect is followed.
    #[cfg(feature = "delegation")]
    pub fn post(
        &self,
        url: &str,
        content_type: &str,
        body: &[u8],
        max_len: u64,
    ) -> Result<Vec<u8>> {
        let target = Target::parse(url)?;
        let rules = Rules::until(Instant::now() + self.settings.timeout);
        let response = self.send(&target, &rules, |agent| {
            agent.post(target.uri()).content_type(content_type).send(body)
        })?;
        let status = response.status();
        let mut answer = Vec::new();
        self.download(response)?.body.take(max_len + 1).read_to_end(&mut answer)?;
        let start = String::from_utf8_lossy(&answer[..answer.len().min(200)]);
        ensure!(
            status == StatusCode::OK,
            "the server answered {}: {:?}",
            describe(status),
            start.trim()
        );
        ensure!(answer.len() as u64 <= max_len, "the answer has more than {max_len} bytes");
        Ok(answer)
    }

    fn send(
        &self,
        target: &Target,
        rules: &Rules,
        call: impl FnOnce(&Agent) -> Result<Response<ureq::Body>, ureq::Error>,
    ) -> Result<Response<ureq::Body>> {
        let timeout = self.settings.timeout;
        let proxy = proxy::for_target(target)?;
        let needs_tls = target.is_https() || proxy.as_ref().is_some_and(proxy::is_https);
        let route = proxy
            .as_ref()
            .map(|proxy| format!("through the proxy {}:{}", proxy.host(), proxy.port()));
        // A proxy is the operator's choice, and resolves the target itself.
        let screen = Screen(rules.check_address.filter(|_| proxy.is_none()));
        let config = Agent::config_builder()
            .tls_config(tls(&self.settings, needs_tls)?)
            .proxy(proxy)
            .user_agent(USER_AGENT)
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(rules.silence)
            .timeout_per_read(rules.silence)
            .timeout_global(Some(rules.deadline.saturating_duration_since(Instant::now())));
        let agent = Agent::with_parts(config.build(), DefaultConnector::default(), screen);
        call(&agent).map_err(|error| match (explain(error, timeout), route) {
            (cause, Some(route)) => anyhow!("{route}: {cause}"),
            (cause, None) => anyhow!(cause),
        })
    }

    fn download(&self, response: Response<ureq::Body>) -> Result<Download> {
        let [etag, modified, encoding] =
            [header::ETAG, header::LAST_MODIFIED, header::CONTENT_ENCODING]
                .map(|name| text(&response, name).unwrap_or_default().to_owned());
        let raw = Body {
            reader: response.into_body().into_reader(),
            timeout: self.settings.timeout,
            failure: None,
        };
        let body: Box<dyn Read + Send> = match encoding.to_ascii_lowercase().as_str() {
            "" | "identity" => Box::new(raw),
            "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(raw)),
            _ => bail!(
                "the server used the content encoding {encoding:.40?}, but only gzip was offered"
            ),
        };
        let revision = format!("{etag}\n{modified}");
        Ok(Download {
            body,
            revision,
            modified: httpdate::parse_http_date(&modified).ok().map(Timestamp::from),
        })
    }
}

fn tls(settings: &Settings, is_needed: bool) -> Result<TlsConfig> {
    let roots = match &settings.ca_file {
        Some(path) => {
            let file = Pem::read(path)?;
            file.roots()?;
            file.certificates()?
        }
        None if is_needed => pem::system_roots()?,
        None => Vec::new(),
    };
    let convert = |der: &[u8]| Certificate::from_der(der).to_owned();
    let mut identity = None;
    if let Some(path) = &settings.client_cert {
        let (chain, key) =
            (Pem::read(path)?, Pem::read(settings.client_key.as_ref().unwrap_or(path))?);
        // ureq panics over a pair that does not match.
        let chain: Vec<_> = chain.certified_by(&key)?.cert.iter().map(|der| convert(der)).collect();
        identity = Some(ClientCert::new_with_certs(&chain, PrivateKey::from_pem(key.as_bytes())?));
    }
    ensure!(identity.is_some() || settings.client_key.is_none(), "client-key needs client-cert");
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(pem::provider())
        .root_certs(RootCerts::Specific(Arc::new(roots.iter().map(|der| convert(der)).collect())))
        .client_cert(identity)
        .build())
}

fn text(response: &Response<ureq::Body>, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

fn describe(status: StatusCode) -> String {
    format!("{} {}", status.as_u16(), status.canonical_reason().unwrap_or_default())
        .trim_end()
        .to_owned()
}

fn explain(error: ureq::Error, timeout: Duration) -> String {
    let cause = match error {
        ureq::Error::Timeout(Timeout::PerRead) => "the server fell silent".into(),
        ureq::Error::Timeout(Timeout::Connect) => {
            "the server did not answer the connection in time".into()
        }
        ureq::Error::Timeout(_) => {
            return format!(
                "the transfer took longer than timeout ({})",
                humantime::format_duration(timeout)
            );
        }
        ureq::Error::BadUri(_) => "the URL is not valid".into(),
        ureq::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "the connection closed before the end of the response".into()
        }
        ureq::Error::Io(error) => error.to_string(),
        error => error.to_string(),
    };
    pem::explain(cause)
}

/// Keeps failing once it has failed, where ureq's reader would go on to report a clean end.
struct Body {
    reader: ureq::BodyReader<'static>,
    timeout: Duration,
    failure: Option<String>,
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let cause = match self.failure.take() {
            Some(cause) => cause,
            None if buffer.is_empty() => return Ok(0),
            None => match self.reader.read(buffer) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    explain(error.into(), self.timeout)
                }
                read => return read,
            },
        };
        Err(io::Error::other(self.failure.insert(cause).clone()))
    }
}
