//! Asking a parent or a repository.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::http::MAX_BODY;
use super::identity::{self, Identity};
use crate::ca::Home;
use crate::ca::parties::Service;
use crate::transport::http::{Client, Settings};

const TIMEOUT: Duration = Duration::from_secs(120);

/// Gives the XML of the answer. The directory is not locked meanwhile, since the other side may be
/// asking us.
pub fn ask(
    dir: &Path,
    party: &str,
    service: &Service,
    content_type: &str,
    xml: Bytes,
) -> Result<Bytes> {
    let identity = Home::open(dir).and_then(|(home, state)| Identity::load(&home, &state))?;
    let settings = Settings {
        timeout: TIMEOUT,
        ca_file: service.ca_file.clone(),
        client_cert: None,
        client_key: None,
    };
    let answer = Client::new(&settings)?.post(
        &service.url,
        content_type,
        &identity.sign(xml)?,
        MAX_BODY as u64,
    )?;
    identity::open(&Home::lock(dir)?, party, &service.identity, &answer)
        .context("the answer is refused")
}
