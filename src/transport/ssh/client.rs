//! SSH to another cache.

use std::io;
use std::os::fd::IntoRawFd;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::*;
use libssh_rs::{AuthStatus, Channel, KnownHosts, PublicKeyHashType, Session, SshKey, SshOption};

use super::keys::for_libssh;
use super::{PublicKey, SUBSYSTEM};
use crate::config::{Source, Url};
use crate::format::text;
use crate::sys;
use crate::transport::client::{Connection, tcp};

/// A pin names one key, and a host may have one of each kind.
const HOST_KEY_KINDS: [&str; 3] = [
    "ssh-ed25519",
    "ecdsa-sha2-nistp256,ecdsa-sha2-nistp384,ecdsa-sha2-nistp521",
    "rsa-sha2-512,rsa-sha2-256",
];

pub struct SshClient(Channel);

pub fn connect(url: &Url, source: &Source, timeout: Duration) -> Result<SshClient> {
    let session = meet(url, source, timeout)?;
    let status = match (&source.ssh_key, &source.password_file) {
        (Some(path), _) => {
            let key = SshKey::from_privkey_base64(&for_libssh(&text::read_file(path)?), Some(""));
            let key = key.map_err(|_| {
                anyhow!("{} is no private key, or has a passphrase", path.display())
            })?;
            // libssh 0.10 signs with RSA only once it has read which hashes the server takes. That
            // comes before the answer to any request.
            match session.userauth_none(None)? {
                AuthStatus::Success => AuthStatus::Success,
                _ => session.userauth_publickey(None, &key)?,
            }
        }
        (_, Some(path)) => session
            .userauth_password(None, Some(text::read_file(path)?.trim_end_matches(['\r', '\n'])))?,
        _ => session.userauth_none(None)?,
    };
    ensure!(
        status == AuthStatus::Success,
        "the cache refused the SSH login; see ssh-key and password-file"
    );
    let channel = session.new_channel()?;
    channel.open_session()?;
    channel.request_subsystem(SUBSYSTEM).context("the server has no rpki-rtr subsystem")?;
    Ok(SshClient(channel))
}

/// A session with a host that has proven to be the right one.
fn meet(url: &Url, source: &Source, timeout: Duration) -> Result<Session> {
    let pins: Vec<_> =
        source.host_keys.iter().map(|pin| fingerprint(pin)).collect::<Result<_>>()?;
    let mut kinds = if pins.is_empty() { vec![None] } else { HOST_KEY_KINDS.map(Some).to_vec() };
    // Each wrong guess is a failed login in the other cache's log.
    let is_named = |kinds: &str| {
        source
            .host_keys
            .iter()
            .filter_map(|pin| pin.split('-').find(|&part| part != "ssh")?.split(' ').next())
            .any(|family| kinds.contains(family))
    };
    kinds.sort_by_key(|kinds| !kinds.is_some_and(is_named));
    let known_hosts =
        source.known_hosts.as_ref().map(text::read_file).transpose()?.unwrap_or_default();
    // libssh takes only a path, and a worker can open none but this.
    let copy = sys::sealed_copy("known-hosts", known_hosts.as_bytes())?;
    let (mut shown, mut failure) = (Vec::new(), None);
    for kinds in kinds {
        let session = match handshake(url, source, timeout, kinds, sys::descriptor_path(&copy)) {
            Err(error) if error.to_string().contains("server host key algo") => {
                failure = Some(error);
                continue;
            }
            session => session?,
        };
        let hash =
            session.get_server_public_key()?.get_public_key_hash(PublicKeyHashType::Sha256)?;
        let key = format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(hash));
        ensure!(!is_revoked(&key, &known_hosts), "its host key ({key}) is revoked in known-hosts");
        if pins.contains(&key)
            || (source.known_hosts.is_some() && session.is_known_server()? == KnownHosts::Ok)
        {
            return Ok(session);
        }
        shown.push(key);
    }
    match failure.filter(|_| shown.is_empty()) {
        Some(failure) => Err(failure),
        None => bail!(
            "its host key ({}) is neither pinned in host-keys nor listed in known-hosts",
            shown.join(", ")
        ),
    }
}

/// libssh passes over such lines. A key that is revoked for one host is trusted for none.
fn is_revoked(key: &str, known_hosts: &str) -> bool {
    known_hosts.lines().any(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["@revoked", _, _, listed, ..] => {
            PublicKey::from_base64(listed).is_some_and(|listed| listed.fingerprint() == key)
        }
        _ => false,
    })
}

fn handshake(
    url: &Url,
    source: &Source,
    timeout: Duration,
    kinds: Option<&str>,
    known_hosts: String,
) -> Result<Session> {
    let (host, port) = url.host_and_port();
    let options = [
        SshOption::ProcessConfig(false),
        SshOption::Hostname(host.into()),
        SshOption::Port(port),
        SshOption::User(Some(url.user().as_deref().unwrap_or("rpki").into())),
        SshOption::Timeout(timeout),
        SshOption::SshDir(Some("/dev/null".into())),
        SshOption::KnownHosts(Some(known_hosts)),
        SshOption::GlobalKnownHosts(Some("/dev/null".into())),
    ];
    let session = Session::new()?;
    for option in options.into_iter().chain(kinds.map(|kinds| SshOption::HostKeys(kinds.into()))) {
        session.set_option(option)?;
    }
    // The session closes the socket.
    session.set_option(SshOption::Socket(tcp(url, source, timeout)?.into_raw_fd()))?;
    session.connect().map_err(plain)?;
    Ok(session)
}

fn plain(error: libssh_rs::Error) -> anyhow::Error {
    anyhow!("{}", error.to_string().trim_start_matches("Fatal: "))
}

/// A pin is a fingerprint, or a public key as in a .pub file.
fn fingerprint(pin: &str) -> Result<String> {
    let of_key = || {
        pin.split_whitespace().nth(1).and_then(PublicKey::from_base64).map(|key| key.fingerprint())
    };
    let given = pin.starts_with("SHA256:").then(|| pin.trim_end_matches('=').to_owned());
    given
        .or_else(of_key)
        .with_context(|| format!("the host key {pin:?} is neither SHA256:… nor a public key"))
}

impl Connection for SshClient {
    fn receive(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<usize> {
        match self.0.read_timeout(buffer, false, Some(wait)) {
            Ok(0) if self.0.is_eof() || self.0.is_closed() => Ok(0),
            Ok(0) | Err(libssh_rs::Error::TryAgain) => Err(io::ErrorKind::WouldBlock.into()),
            Err(error) if error.to_string().contains("SSH_MSG_DISCONNECT: 11") => Ok(0),
            read => read.map_err(|error| io::Error::other(plain(error))),
        }
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        io::Write::write_all(&mut self.0.stdin(), bytes)
    }
}
