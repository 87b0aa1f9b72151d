//! Which version to open a connection with.

use crate::rtr::Version;

pub struct Negotiation {
    highest: Version,
    pub version: Version,
    /// Whether the version was lowered on no better evidence than a closed connection.
    is_guessed: bool,
    is_rechecked: bool,
    /// Whether the version was taken from an earlier connection, and no higher one was tried.
    is_resumed: bool,
}

impl Negotiation {
    pub fn new(highest: Version) -> Self {
        Negotiation {
            highest,
            version: highest,
            is_guessed: false,
            is_rechecked: false,
            is_resumed: false,
        }
    }

    /// One step at a time, because StayRTR names version 0 though it speaks 1.
    /// Says whether there was a lower one; if not, the next attempt starts from the top.
    pub fn step_down(&mut self, is_guess: bool) -> bool {
        let lower =
            u8::from(self.version).checked_sub(1).and_then(|lower| Version::try_from(lower).ok());
        match lower {
            Some(lower) => {
                self.version = lower;
                self.is_guessed |= is_guess;
                self.is_resumed = false;
            }
            None => self.restart(),
        }
        lower.is_some()
    }

    /// A Serial Query must have the version of the table that it continues.
    pub fn resume(&mut self, version: Version) {
        *self = Negotiation { version, is_resumed: true, ..Negotiation::new(self.highest) };
    }

    /// Whether the cache may have learnt a higher version than is spoken.
    pub fn may_rise(&self) -> bool {
        self.is_resumed && self.version < self.highest
    }

    pub fn restart(&mut self) {
        *self = Negotiation::new(self.highest);
    }

    /// Whether an answer in this version settles it. A cache that was merely starting up closes
    /// connections too, and must not cost us router keys and ASPAs, so a guess is tried twice.
    pub fn confirm(&mut self) -> bool {
        let is_settled = !self.is_guessed || self.is_rechecked;
        if !is_settled {
            *self = Negotiation { is_rechecked: true, ..Negotiation::new(self.highest) };
        }
        is_settled
    }
}
