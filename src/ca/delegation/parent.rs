//! Giving certificates to a child (RFC 6492).

use anyhow::{Context, Result, ensure};
use rpki::ca::csr::RpkiCaCsr;
use rpki::ca::provisioning::{
    Error, IssuanceRequest, IssuedCert, Message, NotPerformedResponse as Refusal, Payload,
    ResourceClassEntitlements, ResourceClassListResponse, RevocationRequest, SigningCert,
};
use rpki::repository::cert::{Cert, KeyUsage};

use super::resource_set;
use super::setup::handle;
use crate::ca::instance::{Class, Subject};
use crate::ca::parties::{Child, Request};
use crate::ca::renewal::OBJECT_LIFE;
use crate::ca::sign::time;
use crate::ca::{Instance, Name, State};
use crate::payload::Timestamp;

/// A rollover needs two.
const MAX_KEYS_PER_CLASS: usize = 4;

/// The outer error is a message that the protocol has no answer to. `publish` signs and announces
/// the state.
pub fn answer(
    state: &mut State,
    name: &Name,
    xml: &[u8],
    publish: impl Fn(&mut State) -> Result<()>,
) -> Result<Message> {
    let (own, theirs) = (handle(&state.top), handle(name));
    let refuse = |refusal: Refusal| {
        log::warn!("child {name}: refused with {refusal}");
        Message::not_performed_response(own.clone(), theirs.clone(), refusal)
            .map_err(|error| anyhow::anyhow!("{error}"))
    };
    let message = match Message::decode(xml) {
        Ok(message) => message,
        Err(Error::InvalidCsrSyntax(_)) => return refuse(Refusal::err_1203()),
        Err(_) if has_other_version(xml) => return refuse(Refusal::err_1102()),
        Err(_) => return refuse(Refusal::err_1103()),
    };
    let is_ours = message.sender().as_str() == theirs.as_str()
        && message.recipient().as_str() == own.as_str();
    ensure!(is_ours, "it is from {} to {}", message.sender(), message.recipient());
    let change = match message.payload() {
        Payload::List => Ok(false),
        Payload::Issue(request) => note_request(state, name, request),
        Payload::Revoke(request) => note_revocation(state, name, request),
        _ => Err(Refusal::err_1103()),
    };
    let is_changed = match change {
        Ok(is_changed) => is_changed,
        Err(refusal) => return refuse(refusal),
    };
    if (is_changed || state.edited.is_some())
        && let Err(error) = publish(state)
    {
        log::error!("{error:#}");
        return refuse(Refusal::err_2001());
    }
    let classes = entitlements(state, &state.parties.children[name])?;
    Ok(match message.payload() {
        Payload::Issue(request) => {
            let class =
                classes.into_iter().find(|class| class.class_name() == request.class_name());
            match class.and_then(|class| class.into_issuance_response(request.csr().public_key())) {
                Some(response) => Message::issue_response(own, theirs, response),
                None => return refuse(Refusal::err_1202()),
            }
        }
        Payload::Revoke(request) => Message::revoke_response(own, theirs, request.into()),
        _ => Message::list_response(own, theirs, ResourceClassListResponse::new(classes)),
    })
}

/// In place of an answer whose certificates are not published yet.
pub fn postponed(answer: Message) -> Result<Message> {
    if !matches!(answer.payload(), Payload::ListResponse(_) | Payload::IssueResponse(_)) {
        return Ok(answer);
    }
    let (own, theirs, _) = answer.unpack();
    Message::not_performed_response(own, theirs, Refusal::err_1104())
        .map_err(|error| anyhow::anyhow!("{error}"))
}

fn has_other_version(xml: &[u8]) -> bool {
    let mut reader = quick_xml::Reader::from_reader(xml);
    loop {
        match reader.read_event() {
            Ok(quick_xml::events::Event::Start(root) | quick_xml::events::Event::Empty(root)) => {
                return root
                    .try_get_attribute("version")
                    .ok()
                    .flatten()
                    .is_some_and(|version| &*version.value != "1");
            }
            Ok(quick_xml::events::Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}

fn issuers<'a>(state: &'a State, child: &Child) -> impl Iterator<Item = &'a Instance> + use<'a> {
    state.cas.get(&child.parent).into_iter().flat_map(|ca| ca.currents())
}

fn class_name(class: Class) -> String {
    class.0.to_string()
}

fn entitlements(state: &State, child: &Child) -> Result<Vec<ResourceClassEntitlements>> {
    let mut classes = Vec::new();
    for issuer in issuers(state, child) {
        let resources = issuer.resources.within(&child.resources);
        let Some(certificate) = issuer.certificate.as_ref().filter(|_| !resources.is_empty())
        else {
            continue;
        };
        let mut certificates = Vec::new();
        let mut until = Timestamp::now() + OBJECT_LIFE;
        for request in child.requests.iter().filter(|request| request.class == issuer.class) {
            let file = request.certificate_file();
            let Some(issued) = issuer.issued.get(&file) else { continue };
            let uri = state.uri(&(issuer.class.directory(&child.parent) + &file))?;
            let limit = resource_set::to_limit(request.limit.as_ref());
            certificates.push(IssuedCert::new(
                uri,
                limit,
                Cert::decode(issued.signed.der.0.clone())?,
            ));
            // We renew by ourselves, so asking would gain the child nothing.
            until = until.min(issued.signed.period.until);
        }
        let own = SigningCert::new(
            certificate.uri.clone(),
            Cert::decode(certificate.der.0.clone()).context("our certificate")?,
        );
        let name = class_name(issuer.class).into();
        classes.push(ResourceClassEntitlements::new(
            name,
            (&resources).into(),
            time(until),
            certificates,
            own,
        ));
    }
    Ok(classes)
}

/// RFC 6487, section 6.
fn subject_of(csr: &RpkiCaCsr) -> Option<Subject> {
    let is_ca =
        csr.basic_ca() && csr.key_usage() == KeyUsage::Ca && csr.extended_key_usage().is_none();
    let (repository, manifest) = (csr.ca_repository()?, csr.rpki_manifest()?);
    let file = manifest
        .as_str()
        .strip_prefix(repository.as_str().trim_end_matches('/'))?
        .strip_prefix('/')?;
    let is_sound = is_ca
        && file.ends_with(".mft")
        && !file.contains('/')
        && csr.public_key().allow_rpki_cert();
    (is_sound && csr.verify_signature().is_ok()).then(|| Subject {
        key: csr.public_key().clone(),
        repository: repository.clone(),
        manifest: manifest.clone(),
        notification: csr.rpki_notify().cloned(),
    })
}

/// Says whether the request is new.
fn note_request(state: &mut State, name: &Name, asked: &IssuanceRequest) -> Result<bool, Refusal> {
    let child = &state.parties.children[name];
    let issuer =
        issuers(state, child).find(|own| class_name(own.class) == asked.class_name().as_ref());
    let issuer = issuer.ok_or_else(Refusal::err_1201)?;
    let limit = resource_set::of_limit(asked.limit());
    if issuer
        .resources
        .within(&child.resources)
        .within(limit.as_ref().unwrap_or(&child.resources))
        .is_empty()
    {
        return Err(Refusal::err_1202());
    }
    let request = Request {
        class: issuer.class,
        subject: subject_of(asked.csr()).ok_or_else(Refusal::err_1203)?,
        limit,
    };
    let key = &request.subject.key;
    let is_renewed = |own: &Request| own.class == request.class && own.subject.key == *key;
    let requests = state
        .parties
        .children
        .iter()
        .flat_map(|(holder, child)| child.requests.iter().map(move |own| (holder, own)));
    let of_others = requests
        .filter(|(holder, own)| !(*holder == name && is_renewed(own)))
        .map(|(_, own)| &own.subject.key);
    let ours = state.cas.values().flat_map(|ca| &ca.instances).map(|own| &own.key);
    if ours.chain(of_others).any(|used| used == key) {
        return Err(Refusal::err_1204());
    }
    if child.requests.contains(&request) {
        return Ok(false);
    }
    let mut requests =
        Vec::from_iter(child.requests.iter().filter(|own| !is_renewed(own)).cloned());
    if requests.iter().filter(|own| own.class == request.class).count() >= MAX_KEYS_PER_CLASS {
        log::warn!("child {name}: it has {MAX_KEYS_PER_CLASS} keys in this class already");
        return Err(Refusal::err_2001());
    }
    requests.push(request);
    state.parties.children.entry(name.clone()).and_modify(|child| child.requests = requests);
    Ok(true)
}

fn note_revocation(
    state: &mut State,
    name: &Name,
    asked: &RevocationRequest,
) -> Result<bool, Refusal> {
    let is_class = |class| class_name(class) == asked.class_name().as_ref();
    let child = &state.parties.children[name];
    let is_known = issuers(state, child).any(|own| is_class(own.class));
    let place = child
        .requests
        .iter()
        .position(|own| is_class(own.class) && own.subject.key.key_identifier() == asked.key());
    let place = place.ok_or_else(if is_known { Refusal::err_1302 } else { Refusal::err_1301 })?;
    state.parties.children.entry(name.clone()).and_modify(|child| _ = child.requests.remove(place));
    Ok(true)
}
