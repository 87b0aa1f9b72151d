//! All that the authority remembers, except its private keys.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::instance::{Class, Period, Subject};
use super::listing::Files;
use super::parties::Parties;
use super::rrdp::{Edition, NOTIFICATION};
use super::{Content, Instance, Name, Product, Resources, Role, Uris};
use crate::payload::Timestamp;

pub const FORMAT: u32 = 2;

/// The content of `state.json`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct State {
    pub(super) format: u32,
    /// The CA above all others here: a trust anchor, unless it is delegated.
    pub top: Name,
    pub is_delegated: bool,
    /// Of its own repository.
    pub uris: Option<Uris>,
    pub cas: BTreeMap<Name, Ca>,
    pub parties: Parties,
    /// When the newest change that is not signed yet was made.
    pub(super) edited: Option<Timestamp>,
    /// That of the last manifests and CRLs.
    pub period: Option<Period>,
    /// Whether relying parties can fetch all that is signed.
    pub is_announced: bool,
    /// The last publication in its own repository.
    pub edition: Option<Edition>,
    /// Since when each old tree, snapshot and delta has been out of use.
    pub(super) retired: BTreeMap<String, Timestamp>,
}

/// A CA whose keys are in this directory.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ca {
    pub parent: Option<Name>,
    /// What it has been given. Its instances hold less if a parent elsewhere has taken some back.
    pub resources: Resources,
    /// By their file names.
    pub products: BTreeMap<String, Product>,
    pub instances: Vec<Instance>,
}

impl State {
    pub fn ca(&self, name: &Name) -> Result<&Ca> {
        self.cas.get(name).with_context(|| no_such(name))
    }

    pub(super) fn ca_mut(&mut self, name: &Name) -> Result<&mut Ca> {
        self.cas.get_mut(name).with_context(|| no_such(name))
    }

    pub fn children<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = (&'a Name, &'a Ca)> {
        self.cas.iter().filter(move |(_, ca)| ca.parent.as_ref() == Some(name))
    }

    /// Each CA comes after its parent.
    pub(super) fn downwards_from(&self, first: &Name) -> Vec<Name> {
        let mut names = vec![first.clone()];
        for place in 0..self.cas.len() {
            let Some(name) = names.get(place).cloned() else { break };
            names.extend(self.children(&name).map(|(child, _)| child.clone()));
        }
        names
    }

    /// The URI of one of our files, wherever we publish.
    pub fn uri(&self, path: &str) -> Result<uri::Rsync> {
        match (&self.uris, &self.parties.repository) {
            (Some(uris), _) => uris.rsync(path),
            (None, Some(repository)) => Ok(format!("{}{path}", repository.base).parse()?),
            (None, None) => {
                anyhow::bail!("there is no repository yet; start with `vrpd ca request repository`")
            }
        }
    }

    pub(super) fn subject(&self, name: &Name, instance: &Instance) -> Result<Subject> {
        let directory = instance.class.directory(name);
        let own = self.uris.as_ref().map(|uris| uris.https(NOTIFICATION)).transpose()?;
        Ok(Subject {
            key: instance.key.clone(),
            repository: self.uri(&directory)?,
            manifest: self.uri(&format!("{directory}{}", instance.manifest_file()))?,
            notification: own.or_else(|| self.parties.repository.as_ref()?.notification.clone()),
        })
    }

    /// The trust anchor's instance, if this authority has one.
    pub(super) fn anchor(&self) -> Option<&Instance> {
        self.cas.get(&self.top)?.current(Class::OWN)
    }

    /// A child's certificate is in its parent's directory; the trust anchor's is beside the
    /// directories.
    pub fn certificate_path(&self, ca: &Ca, instance: &Instance) -> String {
        let directory = ca.parent.as_ref().map(|parent| instance.class.directory(parent));
        directory.unwrap_or_default() + &instance.certificate_file
    }

    /// All that is to be published: what was last signed, and what publishers have sent.
    pub(super) fn files(&self) -> Files {
        let mut files = Files::new();
        if let Some(Instance { certificate_file, certificate: Some(own), .. }) = self.anchor() {
            files.insert(certificate_file.clone(), own.der.0.clone());
        }
        for (name, ca) in &self.cas {
            for instance in &ca.instances {
                let directory = instance.class.directory(name);
                let manifest = instance
                    .manifest
                    .iter()
                    .map(|own| (instance.manifest_file(), own.der.0.clone()));
                files.extend(
                    instance
                        .listed_files()
                        .chain(manifest)
                        .map(|(file, der)| (format!("{directory}{file}"), der)),
                );
            }
        }
        for (name, publisher) in &self.parties.publishers {
            files.extend(
                publisher.files.iter().map(|(path, der)| (format!("{name}/{path}"), der.0.clone())),
            );
        }
        files
    }

    /// Reports the products that no certificate of their CA covers.
    pub fn log_withheld(&self) {
        for (name, ca) in &self.cas {
            for product in ca.products.values().filter(|product| !ca.can_sign(product)) {
                log::warn!(
                    "{name}: {product} is withheld, since no certificate covers {}",
                    product.needs()
                );
            }
        }
    }
}

fn no_such(name: &Name) -> String {
    format!("there is no CA named {name}; `vrpd ca list` shows them")
}

impl Ca {
    pub(super) fn new(parent: Option<Name>, resources: Resources) -> Self {
        Ca { parent, resources, products: BTreeMap::new(), instances: Vec::new() }
    }

    pub fn currents(&self) -> impl Iterator<Item = &Instance> {
        self.instances.iter().filter(|instance| instance.role == Role::Current)
    }

    pub(super) fn current(&self, class: Class) -> Option<&Instance> {
        self.currents().find(|instance| instance.class == class)
    }

    pub fn can_sign(&self, product: &Product) -> bool {
        self.currents().any(|instance| instance.resources.covers(product.needs()))
    }

    /// When the published form of a product ends.
    pub fn expiry_of(&self, product: &Product) -> Option<Timestamp> {
        let file = product.file_name();
        let issued = self.currents().filter_map(|instance| instance.issued.get(&file));
        let same = issued
            .filter(|issued| matches!(&issued.content, Content::Product(own) if own == product));
        same.map(|issued| issued.signed.period.until).max()
    }
}
