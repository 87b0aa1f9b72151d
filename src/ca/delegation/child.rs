//! Getting certificates from a parent (RFC 6492).

use std::collections::btree_map::Entry;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rpki::ca::csr::{Csr, RpkiCaCsr};
use rpki::ca::provisioning::{
    self, IssuanceRequest, IssuedCert, Message, Payload, ResourceClassEntitlements,
    RevocationRequest,
};
use rpki::crypto::PublicKey;
use rpki::crypto::softsigner::SoftSigner;
use rpki::repository::resources::ResourceSet;

use super::client;
use super::setup::handle;
use crate::ca::instance::{Certificate, Class, Der, Period, Subject};
use crate::ca::parties::Parent;
use crate::ca::{Home, Instance, Name, Resources, Role, State, sign};
use crate::payload::Timestamp;

/// A parent with more would have us make keys without end.
const MAX_CLASSES: usize = 64;
/// A certificate is renewed once its parent offers this much more.
const LEAST_EXTENSION: Duration = Duration::from_secs(7 * 86_400);

/// The conversation with one parent.
struct Exchange<'a> {
    dir: &'a Path,
    name: &'a Name,
    parent: Parent,
}

/// Brings our certificates in line with what the parent now gives us.
pub fn follow(dir: &Path, name: &Name) -> Result<()> {
    let _talking = client::take_turn(dir, "parents")?;
    let exchange = Exchange::new(dir, name)?;
    let classes = exchange.list()?;
    // Keys are stored before they are certified.
    Home::edit(dir, |home, state| match_classes(home, state, name, &classes))?;
    let outcomes = Vec::from_iter(classes.iter().map(|class| {
        exchange.follow_class(class).with_context(|| format!("class {}", class.class_name()))
    }));
    outcomes.into_iter().collect()
}

/// Has the parent revoke our certificates, and forgets it even if that fails.
pub fn leave(dir: &Path, name: &Name) -> Result<()> {
    let _talking = client::take_turn(dir, "parents")?;
    let exchange = Exchange::new(dir, name)?;
    let revoked = exchange
        .list()
        .and_then(|classes| classes.iter().try_for_each(|class| exchange.revoke(class, |_| true)));
    if let Err(error) = revoked {
        log::warn!("{name} has not revoked our certificates: {error:#}");
    }
    Home::edit(dir, |home, state| {
        match_classes(home, state, name, &[])?;
        state.parties.parents.remove(name);
        Ok(true)
    })
}

impl<'a> Exchange<'a> {
    fn new(dir: &'a Path, name: &'a Name) -> Result<Self> {
        let parent = Home::open(dir)?.1.parties.parents.remove(name);
        Ok(Exchange {
            dir,
            name,
            parent: parent.with_context(|| format!("there is no parent named {name}"))?,
        })
    }

    fn ask(&self, message: Message) -> Result<Payload> {
        let party = format!("parent {}", self.name);
        let xml = client::ask(
            self.dir,
            &party,
            &self.parent.service,
            provisioning::CONTENT_TYPE,
            message.to_xml_bytes(),
        )?;
        let answer = Message::decode(&xml[..])
            .map_err(|error| anyhow!("the answer is not RFC 6492's: {error}"))?;
        let is_ours = answer.sender().as_str() == self.parent.handle
            && answer.recipient().as_str() == self.parent.own_handle;
        ensure!(is_ours, "the answer is from {} to {}", answer.sender(), answer.recipient());
        match answer.into_payload() {
            Payload::ErrorResponse(error) => bail!("it refuses: {error}"),
            payload => Ok(payload),
        }
    }

    /// The classes in which we have resources.
    fn list(&self) -> Result<Vec<ResourceClassEntitlements>> {
        let Parent { own_handle, handle: theirs, .. } = &self.parent;
        let Payload::ListResponse(list) =
            self.ask(Message::list(handle(own_handle), handle(theirs)))?
        else {
            bail!("it answers a list query with something else");
        };
        ensure!(
            list.classes().len() <= MAX_CLASSES,
            "it has more than {MAX_CLASSES} resource classes"
        );
        Ok(list
            .classes()
            .iter()
            .filter(|class| !class.resource_set().is_empty())
            .cloned()
            .collect())
    }

    fn follow_class(&self, offer: &ResourceClassEntitlements) -> Result<()> {
        let (_, state) = Home::open(self.dir)?;
        let class = state
            .parties
            .parents
            .get(self.name)
            .and_then(|parent| parent.classes.get(offer.class_name().as_ref()));
        let class = *class.context("it has been removed meanwhile")?;
        let ca = state.ca(&state.top)?;
        let retiring = ca.retiring_keys(Timestamp::now());
        let mut keys = Vec::new();
        for instance in
            ca.instances.iter().filter(|own| own.class == class && !retiring.contains(&own.key))
        {
            keys.push(instance.key.clone());
            let subject = state.subject(&state.top, instance)?;
            let listed = offer
                .issued_certs()
                .iter()
                .find(|own| *own.cert().subject_public_key_info() == instance.key);
            let mut held = listed.and_then(|listed| accept(listed, offer, &subject).ok());
            // An old key signs nothing but its manifest, so any certificate will do.
            if !matches!(instance.role, Role::Old(_))
                && held.as_ref().is_none_or(|held| falls_short(held, offer))
            {
                held = Some(self.request(offer, &subject)?);
            }
            held.into_iter().try_for_each(|held| {
                Home::edit(self.dir, |_, state| adopt(state, &instance.key, held))
            })?;
        }
        // A key that a restored state does not know may be what relying parties still use.
        let (_, now) = Home::open(self.dir)?;
        let is_settled = now.is_announced && now.edited.is_none();
        self.revoke(offer, |key| retiring.contains(key) || (is_settled && !keys.contains(key)))?;
        Home::edit(self.dir, |_, state| {
            let instances = &mut state.ca_mut(&state.top.clone())?.instances;
            Ok(instances
                .extract_if(.., |own| own.class == class && retiring.contains(&own.key))
                .count()
                > 0)
        })
    }

    fn request(
        &self,
        offer: &ResourceClassEntitlements,
        subject: &Subject,
    ) -> Result<(Certificate, Resources)> {
        let signer = SoftSigner::new();
        let id = Home::lock(self.dir)?.load_key(&signer, &subject.key)?;
        let der = Csr::construct_rpki_ca(
            &signer,
            &id,
            &subject.repository,
            &subject.manifest,
            subject.notification.as_ref(),
        );
        let csr = RpkiCaCsr::decode(der.map_err(sign::failed)?.as_slice())?;
        let request = IssuanceRequest::new(offer.class_name().clone(), Default::default(), csr);
        match self.ask(Message::issue(
            handle(&self.parent.own_handle),
            handle(&self.parent.handle),
            request,
        ))? {
            Payload::IssueResponse(response) => accept(&response.into_issued(), offer, subject)
                .context("its certificate is refused"),
            _ => bail!("it answers a certificate request with something else"),
        }
    }

    fn revoke(
        &self,
        offer: &ResourceClassEntitlements,
        is_meant: impl Fn(&PublicKey) -> bool,
    ) -> Result<()> {
        let certified = offer.issued_certs().iter().map(|own| own.cert().subject_public_key_info());
        for key in certified.filter(|key| is_meant(key)) {
            let request = RevocationRequest::new(offer.class_name().clone(), key.key_identifier());
            let answer = self.ask(Message::revoke(
                handle(&self.parent.own_handle),
                handle(&self.parent.handle),
                request,
            ))?;
            ensure!(
                matches!(answer, Payload::RevokeResponse(_)),
                "it answers a revocation with something else"
            );
        }
        Ok(())
    }
}

/// Gives each of the parent's classes a key, and drops those of classes that are gone. Says
/// whether anything has changed.
fn match_classes(
    home: &Home,
    state: &mut State,
    name: &Name,
    offers: &[ResourceClassEntitlements],
) -> Result<bool> {
    let parent = state.parties.parents.get_mut(name).context("it has been removed meanwhile")?;
    let ca = state.cas.get_mut(&state.top).context("there is no CA")?;
    let before = parent.classes.clone();
    let offered = Vec::from_iter(offers.iter().map(|offer| offer.class_name().to_string()));
    for (_, gone) in before.iter().filter(|(known, _)| !offered.contains(known)) {
        ca.instances.retain(|instance| instance.class != *gone);
    }
    parent.classes.retain(|known, _| offered.contains(known));
    for class_name in offered {
        if let Entry::Vacant(entry) = parent.classes.entry(class_name) {
            let class = Class(state.parties.last_class.0 + 1);
            state.parties.last_class = class;
            entry.insert(class);
            ca.instances.push(Instance::new(home.new_key()?, class));
        }
    }
    Ok(parent.classes != before)
}

/// Checks that a certificate is the one that we asked for.
fn accept(
    issued: &IssuedCert,
    offer: &ResourceClassEntitlements,
    subject: &Subject,
) -> Result<(Certificate, Resources)> {
    let cert = issued.cert();
    ensure!(*cert.subject_public_key_info() == subject.key, "it is for another key");
    let places = (cert.ca_repository(), cert.rpki_manifest(), cert.rpki_notify());
    ensure!(
        places
            == (Some(&subject.repository), Some(&subject.manifest), subject.notification.as_ref()),
        "it names another repository"
    );
    let issuer = offer.signing_cert().cert();
    ensure!(
        cert.authority_key_identifier() == Some(issuer.subject_key_identifier()),
        "it is from another key of the parent"
    );
    let period = Period {
        from: timestamp(cert.validity().not_before()),
        until: timestamp(cert.validity().not_after()),
    };
    ensure!(Timestamp::now() < period.until, "it has expired");
    let resources =
        ResourceSet::try_from(cert).map_err(|_| anyhow!("it inherits its resources"))?;
    let der = Der(cert.to_captured().into_bytes());
    Ok((Certificate { uri: issued.uri().clone(), period, der }, Resources::from(&resources)))
}

fn timestamp(time: rpki::repository::x509::Time) -> Timestamp {
    Timestamp::from_secs(time.timestamp().try_into().unwrap_or(0))
}

fn falls_short(
    (certificate, resources): &(Certificate, Resources),
    offer: &ResourceClassEntitlements,
) -> bool {
    let until = certificate.period.until;
    let gain = timestamp(offer.not_after()).since(until);
    // Some parents always offer a year from now, so a gain counts only against what is left.
    let is_worth_it = gain > LEAST_EXTENSION.min(until.since(Timestamp::now()))
        && gain > until.since(Timestamp::now()) / 10;
    *resources != Resources::from(offer.resource_set()) || is_worth_it
}

/// Says whether it differs from the one that the key has.
fn adopt(
    state: &mut State,
    key: &PublicKey,
    (certificate, resources): (Certificate, Resources),
) -> Result<bool> {
    let ca = state.ca_mut(&state.top.clone())?;
    let instance = ca
        .instances
        .iter_mut()
        .find(|own| own.key == *key)
        .context("its key has been removed meanwhile")?;
    let old = instance.certificate.replace(certificate.clone());
    instance.resources = resources;
    // All that it has signed names the place of its certificate.
    if old.as_ref().is_some_and(|old| old.uri != certificate.uri) {
        std::mem::take(&mut instance.issued)
            .into_values()
            .for_each(|issued| instance.revoke(issued.signed));
    }
    Ok(old != Some(certificate))
}
