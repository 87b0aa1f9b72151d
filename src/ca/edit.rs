//! Changes to the state. After each, every CA holds all that its children and products need.

use anyhow::{Context, Result, bail, ensure};
use rpki::crypto::PublicKey;

use super::state::{Ca, FORMAT, Issued};
use super::{Name, Product, Resources, State, Uris};

impl State {
    pub(super) fn new(anchor: Name, key: PublicKey, resources: Resources, uris: Uris) -> Self {
        let cas = [(anchor.clone(), Ca::new(None, key, resources))].into();
        State { format: FORMAT, uris, anchor, cas, edition: None, retired: Default::default() }
    }

    pub fn issue(
        &mut self,
        name: Name,
        parent: Name,
        resources: Resources,
        new_key: impl FnOnce() -> Result<PublicKey>,
    ) -> Result<()> {
        ensure!(
            !self.cas.contains_key(&name),
            "a CA named {name} exists; `vrpd ca reissue` changes it"
        );
        self.check_holds(&parent, &resources)?;
        self.cas.insert(name, Ca::new(Some(parent), new_key()?, resources));
        Ok(())
    }

    /// Keeps the key, so all that the CA has signed stays valid.
    pub fn reissue(&mut self, name: &Name, resources: Option<Resources>) -> Result<()> {
        let ca = self.ca(name)?;
        let resources = resources.unwrap_or_else(|| ca.resources.clone());
        if let Some(parent) = &ca.parent {
            self.check_holds(parent, &resources)?;
        }
        for (child, Ca { resources: needed, .. }) in self.children(name) {
            if let Some(block) = resources.lacks(needed) {
                bail!("{name} needs {block} for its child {child}; re-issue or revoke that first");
            }
        }
        for Issued { product, .. } in ca.products.values() {
            let block = product.needs();
            ensure!(
                resources.covers(block),
                "{name} needs {block} for its {product}; revoke that first"
            );
        }
        self.ca_mut(name)?.resources = resources;
        self.revoke_certificate(name)
    }

    pub fn revoke_ca(&mut self, name: &Name, is_recursive: bool) -> Result<()> {
        let ca = self.ca(name)?;
        ensure!(
            ca.parent.is_some(),
            "{name} is the trust anchor: to end it, take its TAL out of the validators"
        );
        let issued = ca.products.len() + self.children(name).count();
        ensure!(
            is_recursive || issued == 0,
            "{name} has issued objects ({issued}); --recursive ends them too"
        );
        self.revoke_certificate(name)?;
        let mut ended = vec![name.clone()];
        while let Some(name) = ended.pop() {
            self.cas.remove(&name);
            ended.extend(self.children(&name).map(|(child, _)| child.clone()));
        }
        Ok(())
    }

    /// Adding what is there changes nothing. An ASPA replaces that of the same customer.
    pub fn add(&mut self, name: &Name, product: Product) -> Result<()> {
        self.check_holds(name, &vec![product.needs()].into())?;
        let (ca, file) = (self.ca_mut(name)?, product.file_name());
        if ca.products.get(&file).is_none_or(|old| old.product != product) {
            let old = ca.products.insert(file, Issued { product, signed: None });
            ca.revoke(old.and_then(|old| old.signed));
        }
        Ok(())
    }

    pub fn revoke_product(&mut self, name: &Name, file: &str, what: &str) -> Result<()> {
        let ca = self.ca_mut(name)?;
        let missing = || format!("{name} has no {what}; `vrpd ca show {name}` lists what it has");
        let old = ca.products.remove(file).with_context(missing)?;
        ca.revoke(old.signed);
        Ok(())
    }

    pub(super) fn revoke_certificate(&mut self, name: &Name) -> Result<()> {
        let ca = self.ca_mut(name)?;
        let old = ca.certificate.take();
        if let Some(parent) = ca.parent.clone() {
            self.ca_mut(&parent)?.revoke(old);
        }
        Ok(())
    }

    fn check_holds(&self, name: &Name, wanted: &Resources) -> Result<()> {
        let held = &self.ca(name)?.resources;
        match held.lacks(wanted) {
            Some(block) => bail!("{name} does not hold {block}; it holds {held}"),
            None => Ok(()),
        }
    }
}
