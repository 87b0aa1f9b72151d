use serde::{Deserialize, Serialize};

use super::{Location, OrOff, Percent, Span};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Source {
    #[serde(default)]
    pub name: String,
    pub from: Location,
    #[serde(default = "default::preference")]
    pub preference: u32,
    #[serde(default = "default::refresh")]
    pub refresh: Span,
    #[serde(default = "default::max_age")]
    pub max_age: OrOff<Span>,
    #[serde(default)]
    pub on_stale: OnStale,
    #[serde(default = "default::check_expiry")]
    pub check_expiry: bool,
    #[serde(default = "default::max_shrink")]
    pub max_shrink: OrOff<Percent>,
    #[serde(default = "default::shrink_hold")]
    pub shrink_hold: Span,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnStale {
    #[default]
    Withdraw,
    Keep,
}

mod default {
    use super::*;

    pub fn preference() -> u32 {
        100
    }

    pub fn refresh() -> Span {
        Span::secs(60)
    }

    pub fn max_age() -> OrOff<Span> {
        OrOff(Some(Span::secs(24 * 3600)))
    }

    pub fn check_expiry() -> bool {
        true
    }

    pub fn max_shrink() -> OrOff<Percent> {
        OrOff(Some(Percent(20)))
    }

    pub fn shrink_hold() -> Span {
        Span::secs(30 * 60)
    }
}

impl Source {
    pub fn new(from: Location) -> Self {
        Source {
            name: String::new(),
            from,
            preference: default::preference(),
            refresh: default::refresh(),
            max_age: default::max_age(),
            on_stale: OnStale::default(),
            check_expiry: default::check_expiry(),
            max_shrink: default::max_shrink(),
            shrink_hold: default::shrink_hold(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct View {
    pub name: String,
    /// All of them, unless given.
    pub sources: Option<Vec<String>>,
}
