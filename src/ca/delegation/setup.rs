//! Introducing the parties to each other (RFC 8183).

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rpki::ca::idcert::IdCert;
use rpki::ca::idexchange::{
    self, ChildRequest, Handle, ParentResponse, PublisherRequest, RepositoryResponse, ServiceUri,
};
use rpki::crypto::PublicKey;

use super::http::{PROVISIONING_ROUTE, PUBLICATION_ROUTE};
use super::identity::Identity;
use crate::ca::parties::{Child, Parent, Publisher, Repository, Service};
use crate::ca::rrdp::NOTIFICATION;
use crate::ca::{Home, Name, Resources, State};
use crate::config::Url;

/// What the operator says of a party that is admitted.
pub struct Terms {
    /// In place of the one that it asks for.
    pub name: Option<Name>,
    pub parent: Option<Name>,
    pub resources: Resources,
    /// Where `vrpd ca serve` is reached.
    pub url: Url,
}

pub(super) fn handle<T>(name: &impl ToString) -> Handle<T> {
    Handle::new(name.to_string().into())
}

fn identity_key(certificate: Result<IdCert, idexchange::Error>) -> Result<PublicKey> {
    let certificate = certificate
        .map_err(|_| anyhow!("its identity certificate is damaged, or not valid now"))?;
    Ok(certificate.public_key().clone())
}

fn name_of<T>(handle: &Handle<T>) -> Result<Name> {
    let name = handle.as_str().to_ascii_lowercase().replace(['_', '/'], "-").parse();
    name.map_err(|cause| anyhow!("the handle {handle} makes no name, since {cause}; give --name"))
}

pub fn request_parent(home: &Home, state: &mut State) -> Result<String> {
    ensure!(
        state.is_delegated,
        "a trust anchor has no parent; make another directory with `vrpd ca init NAME --delegated`"
    );
    Ok(ChildRequest::new(Identity::provide(home, state)?.certificate()?, handle(&state.top))
        .to_xml_string())
}

pub fn request_repository(home: &Home, state: &mut State) -> Result<String> {
    ensure!(state.uris.is_none(), "this authority has a repository of its own");
    Ok(PublisherRequest::new(
        Identity::provide(home, state)?.certificate()?,
        handle(&state.top),
        None,
    )
    .to_xml_string())
}

/// Takes a child's or a publisher's request, and gives the response.
pub fn admit(home: &Home, state: &mut State, xml: &str, terms: Terms) -> Result<String> {
    ensure!(
        matches!(terms.url.scheme(), "http" | "https"),
        "--url starts with https:// or http://"
    );
    match (ChildRequest::parse(xml.as_bytes()), PublisherRequest::parse(xml.as_bytes())) {
        (Ok(request), _) => admit_child(home, state, &request, terms),
        (_, Ok(request)) => admit_publisher(home, state, &request, terms),
        _ => bail!("it is neither a child_request nor a publisher_request of RFC 8183"),
    }
}

fn service_uri(url: &Url, route: &str, name: &Name) -> Result<ServiceUri> {
    let base = url.as_str().trim_end_matches('/');
    format!("{base}/{route}/{name}").parse().map_err(|error| anyhow!("--url: {error}"))
}

fn admit_child(
    home: &Home,
    state: &mut State,
    request: &ChildRequest,
    terms: Terms,
) -> Result<String> {
    let Terms { name, parent, resources, url } = terms;
    let name = name.map_or_else(|| name_of(request.child_handle()), Ok)?;
    let identity = identity_key(request.validate())?;
    ensure!(
        !resources.is_empty(),
        "it is a child's request, so name the resources that the child is to hold"
    );
    ensure!(!state.cas.contains_key(&name), "a CA named {name} exists; give --name");
    let known = state.parties.children.remove(&name).filter(|known| !known.resources.is_empty());
    let parent =
        parent.or(known.as_ref().map(|known| known.parent.clone())).unwrap_or(state.top.clone());
    if let Some(known) = &known {
        ensure!(
            known.identity == identity,
            "the child {name} has another identity; revoke it first, or give --name"
        );
        ensure!(
            known.parent == parent,
            "{name} is a child of {}; revoke it first, or give --name",
            known.parent
        );
    }
    state.check_holds(&parent, &resources)?;
    let requests = known.map(|known| known.requests).unwrap_or_default();
    let own = Identity::provide(home, state)?.certificate()?;
    let uri = service_uri(&url, PROVISIONING_ROUTE, &name)?;
    let response =
        ParentResponse::new(own, handle(&state.top), handle(&name), uri, request.tag().cloned());
    state.parties.children.insert(name, Child { identity, parent, resources, requests });
    Ok(response.to_xml_string())
}

fn admit_publisher(
    home: &Home,
    state: &mut State,
    request: &PublisherRequest,
    terms: Terms,
) -> Result<String> {
    let name = terms.name.map_or_else(|| name_of(request.publisher_handle()), Ok)?;
    let identity = identity_key(request.validate())?;
    ensure!(
        terms.resources.is_empty() && terms.parent.is_none(),
        "it is a publisher's request, which takes no resources and no --parent"
    );
    ensure!(!state.cas.contains_key(&name), "the CA {name} has that directory; give --name");
    let uris = state.uris.clone().context("this authority has no repository of its own")?;
    let new = Publisher { identity: identity.clone(), files: BTreeMap::new() };
    let publisher = state.parties.publishers.entry(name.clone()).or_insert(new);
    ensure!(
        publisher.identity == identity,
        "the publisher {name} has another identity; revoke it first, or give --name"
    );
    let response = RepositoryResponse::new(
        Identity::provide(home, state)?.certificate()?,
        handle(&name),
        service_uri(&terms.url, PUBLICATION_ROUTE, &name)?,
        uris.rsync(&format!("{name}/"))?,
        Some(uris.https(NOTIFICATION)?),
        request.tag().cloned(),
    );
    Ok(response.to_xml_string())
}

/// Takes a parent's or a repository's response, and says what was joined.
pub fn join(
    state: &mut State,
    xml: &str,
    name: Option<Name>,
    ca_file: Option<PathBuf>,
) -> Result<String> {
    ensure!(state.is_delegated, "a trust anchor has no parent, and a repository of its own");
    ensure!(
        state.parties.identity.is_some(),
        "this authority has made no request, so the response is for another"
    );
    let service = |identity, uri: &ServiceUri| {
        Ok::<_, anyhow::Error>(Service {
            identity: identity_key(identity)?,
            url: uri.to_string(),
            ca_file,
        })
    };
    match (ParentResponse::parse(xml.as_bytes()), RepositoryResponse::parse(xml.as_bytes())) {
        (Ok(response), _) => join_parent(
            state,
            &response,
            name,
            service(response.validate(), response.service_uri())?,
        ),
        (_, Ok(response)) => {
            join_repository(state, &response, service(response.validate(), response.service_uri())?)
        }
        _ => bail!("it is neither a parent_response nor a repository_response of RFC 8183"),
    }
}

fn join_parent(
    state: &mut State,
    response: &ParentResponse,
    name: Option<Name>,
    service: Service,
) -> Result<String> {
    let own_handle = response.child_handle().to_string();
    let parents = &mut state.parties.parents;
    let same = parents.iter().find(|(_, known)| {
        known.service.identity == service.identity && known.own_handle == own_handle
    });
    let name = match (same.map(|(known, _)| known.clone()), name) {
        (Some(known), _) => known,
        (None, Some(name)) => {
            ensure!(
                !parents.contains_key(&name),
                "another parent is named {name}; leave it first, or give another --name"
            );
            name
        }
        (None, None) => {
            let first = name_of(response.parent_handle())?;
            let numbered = (2..100).filter_map(|number| format!("{first}-{number}").parse().ok());
            [first.clone()]
                .into_iter()
                .chain(numbered)
                .find(|name| !parents.contains_key(name))
                .context("give --name")?
        }
    };
    let classes = parents.remove(&name).map(|known| known.classes).unwrap_or_default();
    parents.insert(
        name.clone(),
        Parent { service, own_handle, handle: response.parent_handle().to_string(), classes },
    );
    Ok(format!("joined the parent {name}"))
}

fn join_repository(
    state: &mut State,
    response: &RepositoryResponse,
    service: Service,
) -> Result<String> {
    ensure!(state.uris.is_none(), "this authority has a repository of its own");
    let base = format!("{}/", response.sia_base().as_str().trim_end_matches('/')).parse()?;
    if let Some(known) = state
        .parties
        .repository
        .as_ref()
        .filter(|_| state.cas.values().any(|ca| !ca.instances.is_empty()))
    {
        ensure!(
            known.base == base,
            "its certificates name {}; to move, set up a second directory beside this one",
            known.base
        );
    }
    let said = format!("joined the repository {base}");
    state.parties.repository =
        Some(Repository { service, base, notification: response.rrdp_notification_uri().cloned() });
    Ok(said)
}
