//! Changes to what the state wants. `distribute` must follow each.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use rpki::crypto::PublicKey;

use super::instance::Class;
use super::state::{Ca, FORMAT};
use super::{Instance, Name, Product, Resources, State, Uris};
use crate::payload::Timestamp;

impl State {
    /// Without resources of its own, it is delegated.
    pub(super) fn new(top: Name, resources: Option<Resources>, uris: Option<Uris>) -> Self {
        State {
            format: FORMAT,
            is_delegated: resources.is_none(),
            cas: [(top.clone(), Ca::new(None, resources.unwrap_or_default()))].into(),
            top,
            uris,
            parties: Default::default(),
            edited: Some(Timestamp::now()),
            period: None,
            is_announced: false,
            edition: None,
            retired: Default::default(),
        }
    }

    /// Gives each CA an instance for each class in which its parent holds some of its resources.
    pub fn distribute(&mut self, new_key: impl Fn() -> Result<PublicKey>) -> Result<()> {
        self.edited = Some(Timestamp::now());
        for name in self.downwards_from(&self.top) {
            let ca = self.ca(&name)?;
            let mut shares = match &ca.parent {
                Some(parent) => {
                    let share =
                        |above: &Instance| (above.class, above.resources.within(&ca.resources));
                    self.ca(parent)?.currents().map(share).collect_vec()
                }
                None if self.is_delegated => {
                    let held = ca.currents().flat_map(|instance| instance.resources.blocks());
                    self.ca_mut(&name)?.resources = held.collect_vec().into();
                    continue;
                }
                None => vec![(Class::OWN, ca.resources.clone())],
            };
            shares.retain(|(_, resources)| !resources.is_empty());
            let ca = self.ca_mut(&name)?;
            ca.instances
                .retain(|instance| shares.iter().any(|(class, _)| *class == instance.class));
            for (class, resources) in shares {
                if ca.current(class).is_none() {
                    let certificate_file = format!("{name}.cer");
                    ca.instances
                        .push(Instance { certificate_file, ..Instance::new(new_key()?, class) });
                }
                for instance in ca.instances.iter_mut().filter(|own| own.class == class) {
                    instance.certificate.take_if(|_| instance.resources != resources);
                    instance.resources = resources.clone();
                }
            }
        }
        Ok(())
    }

    pub fn issue(&mut self, name: Name, parent: Name, resources: Resources) -> Result<()> {
        let is_child =
            self.parties.children.get(&name).is_some_and(|child| !child.resources.is_empty());
        ensure!(
            !self.cas.contains_key(&name) && !is_child,
            "a CA named {name} exists; `vrpd ca reissue` changes it"
        );
        ensure!(
            !self.parties.publishers.contains_key(&name),
            "the publisher {name} has that directory"
        );
        self.check_holds(&parent, &resources)?;
        self.parties.children.remove(&name);
        self.cas.insert(name, Ca::new(Some(parent), resources));
        Ok(())
    }

    /// Keeps the key, so all that the CA has signed stays valid.
    pub fn reissue(&mut self, name: &Name, resources: Option<Resources>) -> Result<()> {
        if let Some(child) = self.parties.children.get(name) {
            let resources = resources.with_context(|| {
                format!("{name} keeps its own key; give the resources that it is to hold")
            })?;
            self.check_holds(&child.parent, &resources)?;
            self.parties
                .children
                .entry(name.clone())
                .and_modify(|child| child.resources = resources);
            return Ok(());
        }
        let ca = self.ca(name)?;
        let resources = resources.unwrap_or_else(|| ca.resources.clone());
        match &ca.parent {
            Some(parent) => self.check_holds(parent, &resources)?,
            None => ensure!(
                !self.is_delegated,
                "only the parents of {name} can change its certificates"
            ),
        }
        // What a parent elsewhere has taken back is needed no longer.
        for (child, given) in self.resources_of_children(name) {
            if let Some(block) = resources.lacks(&given.within(&ca.resources)) {
                bail!("{name} needs {block} for its child {child}; re-issue or revoke that first");
            }
        }
        for product in ca.products.values().filter(|product| ca.can_sign(product)) {
            let block = product.needs();
            ensure!(
                resources.covers(block),
                "{name} needs {block} for its {product}; revoke that first"
            );
        }
        let ca = self.ca_mut(name)?;
        ca.resources = resources;
        ca.instances.iter_mut().for_each(|instance| instance.certificate = None);
        Ok(())
    }

    /// Of those here and those elsewhere.
    pub fn resources_of_children<'a>(
        &'a self,
        name: &'a Name,
    ) -> impl Iterator<Item = (&'a Name, &'a Resources)> {
        let others = self
            .parties
            .children
            .iter()
            .filter(move |(_, child)| child.parent == *name && !child.resources.is_empty());
        self.children(name)
            .map(|(child, ca)| (child, &ca.resources))
            .chain(others.map(|(child, own)| (child, &own.resources)))
    }

    pub fn revoke_ca(&mut self, name: &Name, is_recursive: bool) -> Result<()> {
        let mut ended = Vec::new();
        if !self.parties.children.contains_key(name) {
            let ca = self.ca(name)?;
            ensure!(
                ca.parent.is_some() || !self.is_delegated,
                "{name} is certified elsewhere: end that with `vrpd ca leave`"
            );
            ensure!(
                ca.parent.is_some(),
                "{name} is the trust anchor: to end it, take its TAL out of the validators"
            );
            let issued = ca.products.len() + self.resources_of_children(name).count();
            ensure!(
                is_recursive || issued == 0,
                "{name} has issued objects ({issued}); --recursive ends them too"
            );
            ended = self.downwards_from(name);
        }
        self.cas.retain(|own, _| !ended.contains(own));
        for (own, child) in &mut self.parties.children {
            if own == name || ended.contains(&child.parent) {
                child.resources = Resources::default();
                child.requests.clear();
            }
            if ended.contains(&child.parent) {
                child.parent = self.top.clone();
            }
        }
        Ok(())
    }

    /// Its files go with it.
    pub fn revoke_publisher(&mut self, name: &Name) -> Result<()> {
        let removed = self.parties.publishers.remove(name);
        removed.map(drop).with_context(|| format!("there is no publisher named {name}"))
    }

    /// Adding what is there changes nothing. An ASPA replaces that of the same customer.
    pub fn add(&mut self, name: &Name, product: Product) -> Result<()> {
        // Until a parent has answered, nothing is known of what the CA will hold.
        if !self.ca(name)?.resources.is_empty() {
            self.check_holds(name, &vec![product.needs()].into())?;
        }
        self.ca_mut(name)?.products.insert(product.file_name(), product);
        Ok(())
    }

    pub fn revoke_product(&mut self, name: &Name, file: &str, what: &str) -> Result<()> {
        let missing = || format!("{name} has no {what}; `vrpd ca show {name}` lists what it has");
        self.ca_mut(name)?.products.remove(file).map(drop).with_context(missing)
    }

    pub(super) fn check_holds(&self, name: &Name, wanted: &Resources) -> Result<()> {
        let held = &self.ca(name)?.resources;
        let hint =
            if self.is_delegated { "; `vrpd ca publish` asks the parents again" } else { "" };
        match held.lacks(wanted) {
            Some(block) => bail!("{name} does not hold {block}; it holds {held}{hint}"),
            None => Ok(()),
        }
    }
}
