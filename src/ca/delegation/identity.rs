//! The key that signs our messages, and checking those of others.

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use rpki::ca::idcert::IdCert;
use rpki::ca::publication::Base64;
use rpki::ca::sigmsg::SignedMessage;
use rpki::crypto::PublicKey;
use rpki::crypto::softsigner::{KeyId, SoftSigner};
use rpki::repository::x509::{Time, Validity};

use super::replay;
use crate::ca::{Home, State, sign};

/// Our identity with its private key at hand.
pub struct Identity {
    signer: SoftSigner,
    id: KeyId,
}

impl Identity {
    /// Makes the key if there is none yet; the caller must then save the state.
    pub fn provide(home: &Home, state: &mut State) -> Result<Identity> {
        if state.parties.identity.is_none() {
            state.parties.identity = Some(home.new_key()?);
        }
        Identity::load(home, state)
    }

    pub fn load(home: &Home, state: &State) -> Result<Identity> {
        let key =
            state.parties.identity.as_ref().context("this authority has made no request yet")?;
        let signer = SoftSigner::new();
        Ok(Identity { id: home.load_key(&signer, key)?, signer })
    }

    /// Others keep only its key, so it can be made anew each time.
    pub fn certificate(&self) -> Result<Base64> {
        let validity = Validity::new(Time::years_from_now(-1), Time::years_from_now(20));
        let certificate = IdCert::new_ta(validity, &self.id, &self.signer);
        Ok(Base64::from_content(&certificate.map_err(sign::failed)?.to_bytes()))
    }

    pub fn sign(&self, xml: Bytes) -> Result<Bytes> {
        let validity = Validity::new(Time::five_minutes_ago(), Time::five_minutes_from_now());
        let message = SignedMessage::create(xml, validity, &self.id, &self.signer);
        Ok(message.map_err(sign::failed)?.to_captured().into_bytes())
    }
}

/// The XML of a message that `sender` has signed and has not sent before. `party` names the
/// sender in one of its roles.
pub fn open(home: &Home, party: &str, sender: &PublicKey, cms: &[u8]) -> Result<Bytes> {
    let message =
        SignedMessage::decode(cms, false).map_err(|_| anyhow!("it is not a signed message"))?;
    message.validate(sender).map_err(|error| {
        anyhow!("its signature does not hold ({error}); check the identity and both clocks")
    })?;
    replay::admit(home, party, cms)?;
    Ok(message.content().to_bytes())
}
