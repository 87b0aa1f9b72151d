use std::fmt;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum Version {
    V0,
    V1,
    V2,
}

impl Version {
    pub const ALL: [Version; 3] = [Version::V0, Version::V1, Version::V2];
}

impl TryFrom<u8> for Version {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        Self::ALL.get(usize::from(number)).copied().ok_or("the protocol versions are 0, 1 and 2")
    }
}

impl From<Version> for u8 {
    fn from(version: Version) -> u8 {
        version as u8
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        u8::from(*self).fmt(f)
    }
}

/// Serials wrap (RFC 1982), so they have a distance but no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Serial(pub u32);

impl Serial {
    /// Far from 0, which OpenBGPD and GoBGP take for "no serial yet".
    pub fn random(random: &mut Rng) -> Self {
        Serial(random.u32(1 << 16..1 << 31))
    }

    /// A later serial that no other copy of this history is likely ever to use. Eight jumps stay
    /// within the half of all serials that routers take for later ones.
    pub fn jump(self, random: &mut Rng) -> Self {
        Serial(self.0.wrapping_add(random.u32(1 << 16..1 << 28)))
    }

    /// Most caches count from 0, some under an ID that comes from the clock. Two of their runs may
    /// then share both. A serial that is not small was chosen at random.
    pub fn is_small(self) -> bool {
        self.0 < 1 << 16
    }

    pub fn next(self) -> Self {
        Serial(self.0.wrapping_add(1))
    }

    pub fn since(self, earlier: Serial) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionId(pub u16);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The kinds of record, beyond prefixes, that a router is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub router_keys: bool,
    pub aspas: bool,
}

impl Content {
    pub const ALL: Content = Content { router_keys: true, aspas: true };

    /// As much of this as `version` can carry.
    pub fn within(self, version: Version) -> Content {
        Content {
            router_keys: self.router_keys && version >= Version::V1,
            aspas: self.aspas && version >= Version::V2,
        }
    }
}

/// The intervals of an End of Data, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub refresh: u32,
    pub retry: u32,
    pub expire: u32,
}

impl Timers {
    /// Within the ranges of RFC 8210 section 6.
    pub fn clamped(self) -> Timers {
        let (refresh, expire) = (self.refresh.clamp(1, 86_400), self.expire.clamp(600, 172_800));
        // Where the two contradict each other, Expire is the one that must be kept.
        let refresh = if refresh < expire { refresh } else { expire / 2 };
        Timers { refresh, retry: self.retry.clamp(1, 7200), expire }
    }
}

impl Default for Timers {
    fn default() -> Self {
        Timers { refresh: 3600, retry: 600, expire: 7200 }
    }
}
