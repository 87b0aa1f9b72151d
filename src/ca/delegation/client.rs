//! Asking a parent or a repository.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::http::MAX_BODY;
use super::identity::{self, Identity};
use crate::ca::Home;
use crate::ca::parties::Service;
use crate::transport::http::{Client, Settings};

/// A parent that hangs delays the publication by this much.
const PARENT_TIMEOUT: Duration = Duration::from_secs(20);
const REPOSITORY_TIMEOUT: Duration = Duration::from_secs(120);

/// Keeps two processes from talking to the same kind of party at once, while it is held. Take it
/// before the directory's lock.
pub fn take_turn(dir: &Path, kind: &str) -> Result<File> {
    let path = Home::open(dir)?.0.private().join(format!("{kind}.lock"));
    let lock = File::options().create(true).append(true).mode(0o600).open(&path);
    lock.and_then(|file| file.lock().map(|()| file))
        .with_context(|| format!("cannot lock {}", path.display()))
}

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
    let is_parent = content_type == rpki::ca::provisioning::CONTENT_TYPE;
    let settings = Settings {
        timeout: if is_parent { PARENT_TIMEOUT } else { REPOSITORY_TIMEOUT },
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
