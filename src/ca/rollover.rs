//! Changing a CA's key (RFC 6489). The new key is certified, takes over, and outlives the old one,
//! and relying parties get a staging period to see each step before the next.

use anyhow::{Result, ensure};
use rpki::crypto::PublicKey;

use super::instance::{Class, Staging};
use super::state::Ca;
use super::{Instance, Name, Role, State};
use crate::config::Span;
use crate::payload::Timestamp;

impl Staging {
    pub fn end(self) -> Option<Timestamp> {
        self.since.map(|since| since + self.length.0)
    }
}

impl Ca {
    /// When an instance that is new or old may take its next step.
    fn next_step(&self, instance: &Instance) -> Option<Timestamp> {
        let is_ready = |current: &Instance| instance.resources.lacks(&current.resources).is_none();
        match instance.role {
            Role::Current => None,
            Role::New(staging) => {
                staging.end().filter(|_| self.current(instance.class).is_none_or(is_ready))
            }
            Role::Old(staging) => staging.end(),
        }
    }

    /// The keys whose certificates no relying party needs any more.
    pub(super) fn retiring_keys(&self, now: Timestamp) -> Vec<PublicKey> {
        let old = self.instances.iter().filter(|own| matches!(own.role, Role::Old(_)));
        old.filter(|own| self.next_step(own).is_some_and(|at| at <= now))
            .map(|own| own.key.clone())
            .collect()
    }

    fn activate_new_keys(&mut self, now: Timestamp) {
        let is_due = |own: &&Instance| self.next_step(own).is_some_and(|at| at <= now);
        let due =
            self.instances.iter().filter(is_due).filter(|own| matches!(own.role, Role::New(_)));
        let due: Vec<(Class, Role)> = due.map(|own| (own.class, own.role)).collect();
        for (class, role) in due {
            let Role::New(staging) = role else { continue };
            for instance in self.instances.iter_mut().filter(|own| own.class == class) {
                let old = Role::Old(Staging { since: None, ..staging });
                instance.role = if instance.role == role { Role::Current } else { old };
            }
        }
    }

    fn stagings(&mut self) -> impl Iterator<Item = (&mut Staging, bool)> {
        self.instances.iter_mut().filter_map(|instance| match &mut instance.role {
            Role::Current => None,
            Role::New(staging) | Role::Old(staging) => Some((staging, instance.manifest.is_some())),
        })
    }
}

impl State {
    /// During a rollover this only sets the length of its staging periods.
    pub fn roll(
        &mut self,
        name: &Name,
        length: Span,
        new_key: impl Fn() -> Result<PublicKey>,
    ) -> Result<()> {
        let is_anchor = *name == self.top && !self.is_delegated;
        ensure!(
            !is_anchor,
            "{name} is the trust anchor, whose key is in every validator's TAL; make a new authority"
        );
        let ca = self.ca_mut(name)?;
        ensure!(
            !ca.instances.is_empty(),
            "{name} has no key yet; `vrpd ca publish` asks its parents for a certificate"
        );
        if ca.stagings().map(|(staging, _)| staging.length = length).count() > 0 {
            return Ok(());
        }
        let role = Role::New(Staging { length, since: None });
        for class in Vec::from_iter(ca.currents().map(|current| current.class)) {
            ca.instances.push(Instance { role, ..Instance::new(new_key()?, class) });
        }
        Ok(())
    }

    /// Takes the steps that are due. An old key that is certified elsewhere stays until its parent
    /// has revoked it.
    pub(super) fn advance_rollovers(&mut self, now: Timestamp) {
        for ca in self.cas.values_mut() {
            let retiring = ca.retiring_keys(now);
            ca.instances.retain(|own| ca.parent.is_none() || !retiring.contains(&own.key));
            ca.activate_new_keys(now);
        }
    }

    /// When `advance_rollovers` will have something to do.
    #[cfg(feature = "delegation")]
    pub(super) fn next_rollover_step(&self) -> Option<Timestamp> {
        let steps = self.cas.values().flat_map(|ca| {
            let own = ca
                .instances
                .iter()
                .filter(|own| ca.parent.is_some() || !matches!(own.role, Role::Old(_)));
            own.filter_map(|own| ca.next_step(own))
        });
        steps.min()
    }

    /// Relying parties can now fetch all that is signed, so the staging periods start.
    pub(super) fn note_announced(&mut self, now: Timestamp) {
        self.is_announced = true;
        for (staging, is_published) in self.cas.values_mut().flat_map(Ca::stagings) {
            // A clock that was ahead must not make it last longer.
            staging.since = is_published.then(|| staging.since.map_or(now, |since| since.min(now)));
        }
    }
}
