//! Public keys, and the host's own keys.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::encoding::AsBigEndian;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::*;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use super::libssh::algorithms::{LEGACY, MODERN, MODULI};
use super::libssh::{Bind, KeyKind, PrivateKey};
use crate::config::{KeyTexts, Listen, LoadedConfig, Secret, Transport};
use crate::store::{self, StateDir};
use crate::sys;

/// RSA is for routers that know nothing else; at 3,072 bits each of their logins would stop the
/// loop for 10 ms.
const GENERATED: [(&str, KeyKind); 3] = [
    ("ed25519", KeyKind::Ed25519),
    ("ecdsa", KeyKind::Ecdsa),
    ("rsa", KeyKind::Rsa { bits: 2048 }),
];

/// A public key in SSH's wire format.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PublicKey(Vec<u8>);

impl PublicKey {
    /// Checks only that the key is a whole series of length-prefixed fields.
    pub fn from_base64(text: &str) -> Option<Self> {
        let blob = BASE64_STANDARD.decode(text).ok()?;
        let (_, mut rest) = field(&blob)?;
        loop {
            rest = field(rest)?.1;
            if rest.is_empty() {
                return Some(PublicKey(blob));
            }
        }
    }

    pub fn kind(&self) -> &str {
        field(&self.0).and_then(|(name, _)| str::from_utf8(name).ok()).unwrap_or_default()
    }

    /// As in a `.pub` file.
    pub fn line(&self) -> String {
        format!("{} {}", self.kind(), BASE64_STANDARD.encode(&self.0))
    }

    /// As `ssh-keygen -l` prints it.
    pub fn fingerprint(&self) -> String {
        format!(
            "SHA256:{}",
            BASE64_STANDARD_NO_PAD
                .encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &self.0))
        )
    }
}

fn field(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*len) as usize)
}

/// How one listener presents itself.
pub struct Host {
    pub(super) bind: Bind,
    pub(super) takes_passwords: bool,
    pub keys: Vec<PublicKey>,
}

impl Host {
    pub fn new(listen: &Listen, loaded: &LoadedConfig) -> Result<Host> {
        let algorithms = if listen.legacy_algorithms { &[MODERN, LEGACY][..] } else { &[MODERN] };
        let takes_passwords = listen.password.is_some()
            || loaded.config.routers.iter().any(|router| router.password.is_some());
        let mut host = Host {
            bind: Bind::new(algorithms).map_err(|cause| anyhow!(cause))?,
            takes_passwords,
            keys: vec![],
        };
        if listen.legacy_algorithms {
            static FILE: LazyLock<io::Result<OwnedFd>> =
                LazyLock::new(|| sys::sealed_copy("moduli", MODULI.as_bytes()));
            let file =
                FILE.as_ref().map_err(|error| anyhow!("cannot store the moduli: {error}"))?;
            // libssh 0.9 lacks the option, and takes the system's primes.
            let _ = host.bind.set_moduli(&sys::descriptor_path(file));
        }
        for path in &listen.host_keys {
            host.add(loaded.text(path)?).with_context(|| format!("host key {}", path.display()))?;
        }
        Ok(host)
    }

    fn add(&mut self, text: &str) -> Result<()> {
        let key = PrivateKey::parse(&for_libssh(text))
            .context("not a private key in OpenSSH or PEM form, or one with a passphrase")?;
        let public = public_half(&key)?;
        let family = |key: &PublicKey| key.kind().split("-nistp").next().map(str::to_owned);
        let is_first = self.keys.iter().all(|known| family(known) != family(&public));
        ensure!(
            is_first,
            "a listener takes one key of each kind, and has one like {} already",
            public.kind()
        );
        self.bind.add_host_key(key).map_err(|cause| anyhow!(cause))?;
        self.keys.push(public);
        Ok(())
    }
}

/// libssh 0.10 takes an Ed25519 key only in OpenSSH's form, so one in PKCS #8 is rewritten.
pub(super) fn for_libssh(text: &str) -> String {
    let rewritten = || {
        let pair = Ed25519KeyPair::from_pkcs8(
            PrivatePkcs8KeyDer::from_pem_slice(text.as_bytes()).ok()?.secret_pkcs8_der(),
        )
        .ok()?;
        let (seed, public) = (pair.seed().ok()?.as_be_bytes().ok()?, pair.public_key().as_ref());
        let fields = |parts: &[&[u8]]| {
            parts
                .iter()
                .flat_map(|part| [&(part.len() as u32).to_be_bytes()[..], part].concat())
                .collect::<Vec<_>>()
        };
        let blob = fields(&[b"ssh-ed25519", public]);
        // Two equal check numbers, the key, an empty comment, and padding to a multiple of eight.
        let private = [
            &[0; 8][..],
            &blob,
            &fields(&[&[seed.as_ref(), public].concat(), b""]),
            &[1, 2, 3, 4, 5],
        ]
        .concat();
        let file = [
            &b"openssh-key-v1\0"[..],
            &fields(&[b"none", b"none", b""]),
            &1u32.to_be_bytes(),
            &fields(&[&blob, &private]),
        ]
        .concat();
        Some(format!(
            "-----BEGIN OPENSSH PRIVATE KEY-----\n{}\n-----END OPENSSH PRIVATE KEY-----\n",
            BASE64_STANDARD.encode(file)
        ))
    };
    rewritten().unwrap_or_else(|| text.trim_start().replace("\r\n", "\n"))
}

fn public_half(key: &PrivateKey) -> Result<PublicKey> {
    key.public_base64()
        .and_then(|text| PublicKey::from_base64(&text))
        .context("it has no public half")
}

/// Gives the SSH listeners that name no host keys those of the state directory, which are made
/// once. `unsaved` are those that were made before and could not be stored.
pub fn provide_host_keys(
    loaded: &mut LoadedConfig,
    state: &StateDir,
    unsaved: &KeyTexts,
) -> Result<()> {
    let is_keyless =
        |listen: &Listen| listen.transport == Transport::Ssh && listen.host_keys.is_empty();
    if !loaded.config.listeners.iter().any(is_keyless) {
        return Ok(());
    }
    let mut paths = Vec::new();
    for (name, kind) in GENERATED {
        let path = state.host_key(name);
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let earlier = unsaved.get(&path).and_then(|text| PrivateKey::parse(&text.0));
                let key = earlier.or_else(|| PrivateKey::generate(kind));
                key.context("libssh cannot make it").and_then(|key| save(&key, &path, loaded))
            }
            read => read.map_err(Into::into),
        };
        loaded.add(path.clone(), text.with_context(|| format!("host key {}", path.display()))?);
        paths.push(path);
    }
    for listen in loaded.config.listeners.iter_mut().filter(|listen| is_keyless(listen)) {
        listen.host_keys = paths.clone();
    }
    Ok(())
}

/// Gives the key's text. Where the disk takes no new file, there is a warning in its place.
fn save(key: &PrivateKey, path: &Path, loaded: &mut LoadedConfig) -> Result<String> {
    let text = key.to_text().context("libssh cannot write it")?;
    let public = public_half(key)?;
    let line = format!("{} {} vrpd\n", public.kind(), BASE64_STANDARD.encode(&public.0));
    let saved = store::replace(&path.with_extension("pub"), line.as_bytes(), 0o644)
        .and_then(|()| store::replace(path, text.as_bytes(), 0o600));
    match saved.map_err(anyhow::Error::from) {
        Ok(()) => log::info!("made the host key {}", path.display()),
        Err(error) if store::is_unwritable(&error) => {
            loaded.warnings.push(format!(
                "cannot store the host key {}: {error}; routers will see another after a restart",
                path.display()
            ));
            loaded.unsaved_keys.insert(path.to_owned(), Secret(text.clone()));
        }
        Err(error) => return Err(error),
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ed25519_key_in_pkcs8_keeps_its_public_half() {
        let made = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
        let public =
            public_half(&PrivateKey::parse(&for_libssh(&made.serialize_pem())).unwrap()).unwrap();
        assert_eq!((public.kind(), &public.0[19..]), ("ssh-ed25519", made.public_key_raw()));
    }
}
