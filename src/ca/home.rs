//! The authority's directory: its lock, state, private keys and TAL.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rsa::{KeyPair, KeySize};
use base64::prelude::*;
use rpki::crypto::softsigner::{KeyId, SoftSigner};
use rpki::crypto::{PublicKey, Signer};
use serde::Deserialize;

use super::state::FORMAT;
use super::{Name, Resources, State, Uris, migration, public};
use crate::store;

const STATE: &str = "state.json";

/// Holds the lock for as long as it lives.
pub struct Home {
    dir: PathBuf,
    private: PathBuf,
    _lock: File,
}

impl Home {
    /// With resources it makes a trust anchor, and gives the path of its TAL.
    pub fn init(
        dir: &Path,
        name: Name,
        resources: Option<Resources>,
        uris: Option<Uris>,
    ) -> Result<Option<PathBuf>> {
        public::create_dir(dir)?;
        let private = dir.join("private");
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&private);
        made.with_context(|| format!("cannot create {}", private.display()))?;
        let home = Home::lock(dir)?;
        ensure!(!private.join(STATE).exists(), "{} holds an authority already", dir.display());
        // Files that are not ours would be taken for old keys, and deleted.
        let is_empty = fs::read_dir(&private)?.next().is_none() && !home.public().exists();
        ensure!(
            is_empty,
            "{} has files in private/ or public/; choose another directory",
            dir.display()
        );
        let mut state = State::new(name, resources, uris);
        state.distribute(|| home.new_key())?;
        home.save(&state)?;
        home.write_tal(&state)
    }

    pub(super) fn state_path(dir: &Path) -> PathBuf {
        dir.join("private").join(STATE)
    }

    /// `change` says whether it has changed anything. If it fails, nothing is saved.
    pub fn edit(dir: &Path, change: impl FnOnce(&Home, &mut State) -> Result<bool>) -> Result<()> {
        let (home, mut state) = Home::open(dir)?;
        if change(&home, &mut state)? {
            state.distribute(|| home.new_key())?;
            home.save(&state)?;
        }
        Ok(())
    }

    #[cfg(feature = "delegation")]
    pub(super) fn private(&self) -> &Path {
        &self.private
    }

    pub fn open(dir: &Path) -> Result<(Home, State)> {
        let path = Home::state_path(dir);
        let cannot_read = || format!("cannot read {}", path.display());
        let exists = path.try_exists().with_context(cannot_read)?;
        ensure!(
            exists,
            "{} holds no authority; name one with --dir, or run `vrpd ca init`",
            dir.display()
        );
        let home = Home::lock(dir)?;
        let state = fs::read(&path).map_err(Into::into).and_then(|json| parse(&json));
        Ok((home, state.with_context(cannot_read)?))
    }

    pub(super) fn lock(dir: &Path) -> Result<Home> {
        let private = dir.join("private");
        let context = || format!("cannot lock {}", private.display());
        let lock = File::open(&private).with_context(context)?;
        let is_private = lock.metadata().with_context(context)?.permissions().mode() & 0o077 == 0;
        ensure!(is_private, "{0} is open to other users; run `chmod 700 {0}`", private.display());
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                log::debug!("waiting for another vrpd ca to finish with {}", dir.display());
                lock.lock().with_context(context)?;
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(context),
        }
        Ok(Home { dir: dir.to_owned(), private, _lock: lock })
    }

    /// Also deletes the keys that no CA has any more.
    pub fn save(&self, state: &State) -> Result<()> {
        write_private(&self.private.join(STATE), &serde_json::to_vec_pretty(state)?)?;
        let keys = state.cas.values().flat_map(|ca| &ca.instances).map(|instance| &instance.key);
        let used: HashSet<_> =
            keys.chain(&state.parties.identity).map(|key| self.key_path(key)).collect();
        for entry in fs::read_dir(&self.private)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "p8") && !used.contains(&path)
            {
                fs::remove_file(&path)
                    .with_context(|| format!("cannot remove {}", path.display()))?;
            }
        }
        Ok(())
    }

    pub fn new_key(&self) -> Result<PublicKey> {
        let pair = KeyPair::generate(KeySize::Rsa2048).context("cannot make a key")?;
        let der: Pkcs8V1Der = pair.as_der().context("cannot encode a key")?;
        let (_, key) = import(&SoftSigner::new(), der.as_ref())?;
        write_private(&self.key_path(&key), der.as_ref())?;
        Ok(key)
    }

    pub(super) fn load_key(&self, signer: &SoftSigner, key: &PublicKey) -> Result<KeyId> {
        let path = self.key_path(key);
        let loaded = fs::read(&path).map_err(Into::into).and_then(|der| import(signer, &der));
        let (id, found) =
            loaded.with_context(|| format!("cannot read the key {}", path.display()))?;
        ensure!(found == *key, "{} holds another key than its name says", path.display());
        Ok(id)
    }

    /// RFC 8630, 2.2.
    pub(super) fn write_tal(&self, state: &State) -> Result<Option<PathBuf>> {
        let Some((anchor, uris)) = state.anchor().zip(state.uris.as_ref()) else { return Ok(None) };
        let file = &anchor.certificate_file;
        let mut tal = format!("{}\n{}\n\n", uris.https(file)?, uris.rsync(file)?);
        for line in anchor.key.to_info_bytes().chunks(48) {
            tal += &(BASE64_STANDARD.encode(line) + "\n");
        }
        let path = self.dir.join(format!("{}.tal", state.top));
        public::replace(&path, tal.as_bytes())?;
        Ok(Some(path))
    }

    pub(super) fn public(&self) -> PathBuf {
        self.dir.join("public")
    }

    fn key_path(&self, key: &PublicKey) -> PathBuf {
        self.private.join(format!("{}.p8", key.key_identifier()))
    }
}

fn parse(json: &[u8]) -> Result<State> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let Head { format } = serde_json::from_slice(json)?;
    let state: State = match format {
        1 => migration::from_format_1(json)?,
        FORMAT => serde_json::from_slice(json)?,
        _ => anyhow::bail!("its format is {format}, and this vrpd knows only 1 and {FORMAT}"),
    };
    ensure!(state.ca(&state.top)?.parent.is_none(), "its first CA has a parent");
    Ok(state)
}

fn import(signer: &SoftSigner, pkcs8: &[u8]) -> Result<(KeyId, PublicKey)> {
    // Despite its name, this reads PKCS #8 in DER.
    let id = signer.key_from_pem(pkcs8)?;
    Ok((id, signer.get_key_info(&id).map_err(|error| anyhow!("{error}"))?))
}

fn write_private(path: &Path, contents: &[u8]) -> Result<()> {
    store::replace(path, contents, 0o600)
        .with_context(|| format!("cannot write {}", path.display()))
}
