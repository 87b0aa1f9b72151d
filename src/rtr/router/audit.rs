//! Finding out whether a cache gives one serial to two tables, as one may that was restarted.
//!
//! The first delta on each connection is followed by a full load, which must give the same table.

use super::{HeldTable, Position};

/// An update between the two makes them incomparable. They are then asked for again, this often.
const MAX_REPEATS: u8 = 3;

/// What is known of one cache's serials.
#[derive(Default)]
pub struct Audit {
    /// Where a reuse last showed.
    pub reused: Option<Position>,
    /// Where the last response led.
    last: Option<Position>,
    /// The table that the first delta of this connection led to.
    claimed: Option<HeldTable>,
    has_loaded: bool,
    repeats: u8,
}

/// What to do after a response.
pub enum Next {
    Report,
    Load,
    /// Go back to this table, and ask for the delta from it.
    Repeat(Position, HeldTable),
}

impl Audit {
    pub fn new(last: Option<Position>, reused: Option<Position>) -> Audit {
        Audit { last, reused, ..Audit::default() }
    }

    pub fn connected(&mut self) {
        *self = Audit::new(self.last, self.reused);
    }

    /// A response has led to `position` and `table`.
    pub fn hear(
        &mut self,
        position: Position,
        table: &HeldTable,
        is_full: bool,
        has_changed: bool,
    ) -> Next {
        let last = self.last.replace(position);
        let last = last.filter(|last| Position { serial: position.serial, ..*last } == position);
        let has_gone_back = |last: Position| {
            position.serial.is_small() && position.serial.since(last.serial) >= 1 << 31
        };
        if last.is_some_and(|last| has_gone_back(last) || (last == position && has_changed)) {
            self.reused = Some(position);
        }
        if !self.has_loaded && !is_full {
            self.claimed = Some(table.clone());
            return Next::Load;
        }
        if let Some((last, claimed)) = last.zip(self.claimed.take())
            && last != position
            && self.repeats < MAX_REPEATS
        {
            self.repeats += 1;
            self.last = Some(last);
            return Next::Repeat(last, claimed);
        }
        self.has_loaded = true;
        Next::Report
    }
}
