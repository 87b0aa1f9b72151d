use std::fmt;

use super::{Asn, Invalid};

/// A customer and its providers: at least one, ascending, unique, and AS0 only when alone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Aspa {
    customer: Asn,
    providers: Vec<Asn>,
}

impl Aspa {
    /// What fits in a PDU of 65,535 bytes.
    pub const MAX_PROVIDERS: usize = 16_380;

    pub fn new(customer: Asn, mut providers: Vec<Asn>) -> Result<Self, Invalid> {
        providers.sort_unstable();
        providers.dedup();
        if providers.len() > 1 && providers[0] == Asn::ZERO {
            providers.remove(0);
        }
        match providers.len() {
            0 => Err(Invalid::NoProvider),
            count if count > Self::MAX_PROVIDERS => Err(Invalid::TooManyProviders(count)),
            _ => Ok(Aspa { customer, providers }),
        }
    }

    pub fn customer(&self) -> Asn {
        self.customer
    }

    pub fn providers(&self) -> &[Asn] {
        &self.providers
    }

    pub(super) fn weight(&self) -> usize {
        2 + self.providers.len() / 8
    }

    /// Unites the records of each customer. A union too large for a PDU is left out whole,
    /// since a part of it would make the routes through the other providers invalid.
    pub(super) fn merge(mut aspas: Vec<Aspa>) -> Vec<Aspa> {
        aspas.sort_by_key(Aspa::customer);
        let unite = |group: &[Aspa]| {
            let customer = group[0].customer;
            Aspa::new(customer, group.iter().flat_map(Aspa::providers).copied().collect())
                .inspect_err(|cause| log::warn!("left out the ASPA of {customer}: {cause}"))
                .ok()
        };
        aspas.chunk_by(|a, b| a.customer == b.customer).filter_map(unite).collect()
    }
}

impl fmt::Display for Aspa {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "aspa {} providers", self.customer)?;
        self.providers.iter().try_for_each(|provider| write!(f, " {provider}"))
    }
}
