use std::fmt;

use ipnet::IpNet;

use super::RuleKind;
use crate::payload::{Asn, Aspa, RouterKey, Ski, Vrp};

/// What an entry asks for. A filter has at least one criterion, and a record must meet all it has.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    FilterVrps { prefix: Option<IpNet>, asn: Option<Asn> },
    FilterKeys { ski: Option<Ski>, asn: Option<Asn> },
    FilterAspa { customer: Asn },
    AssertVrp(Vrp),
    AssertKey(RouterKey),
    AssertAspa(Aspa),
}

impl Action {
    pub fn prefix(&self) -> Option<IpNet> {
        match self {
            Self::FilterVrps { prefix, .. } => *prefix,
            Self::AssertVrp(vrp) => Some(vrp.prefix()),
            _ => None,
        }
    }

    pub fn kind(&self) -> RuleKind {
        match self {
            Self::FilterVrps { .. } | Self::FilterKeys { .. } | Self::FilterAspa { .. } => {
                RuleKind::Filter
            }
            Self::AssertVrp(_) | Self::AssertKey(_) | Self::AssertAspa(_) => RuleKind::Assertion,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn criterion(label: &str, value: Option<impl fmt::Display>) -> String {
            value.map(|value| format!(" {label} {value}")).unwrap_or_default()
        }
        match self {
            Self::FilterVrps { prefix, asn } => {
                write!(f, "VRPs{}{}", criterion("within", *prefix), criterion("of", *asn))
            }
            Self::FilterKeys { ski, asn } => {
                write!(f, "keys{}{}", criterion("with SKI", *ski), criterion("of", *asn))
            }
            Self::FilterAspa { customer } => write!(f, "aspa of {customer}"),
            Self::AssertVrp(vrp) => vrp.fmt(f),
            Self::AssertKey(key) => key.fmt(f),
            Self::AssertAspa(aspa) => aspa.fmt(f),
        }
    }
}
