//! Ways in which an object breaks the profile and is accepted all the same.

use std::collections::BTreeSet;

use itertools::Itertools;

/// Those of one object. Other validators accept each of them, and none weakens a check of a
/// signature, a resource, a time or a revocation.
#[derive(Default)]
pub struct Deviations(BTreeSet<String>);

impl Deviations {
    pub fn note(&mut self, text: impl Into<String>) {
        self.0.insert(text.into());
    }

    pub fn describe(&self) -> Option<String> {
        (!self.0.is_empty()).then(|| self.0.iter().join("; "))
    }
}
