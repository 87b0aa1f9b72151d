//! What an operator has told a running view: to keep its table, or to heed a rule for a while.

use std::fmt;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::SourceId;
use super::changes::Point;
use crate::payload::{Asn, Moment, Now, Timestamp, Vrp};
use crate::rtr::Serial;
use crate::slurm::{Action, EmergencyRule};

const EXPORT_RENEWAL_SECONDS: u32 = 600;

/// The overrides of one view. They are stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Overrides {
    pub freeze: Option<Freeze>,
    pub exceptions: Vec<Exception>,
    pub last_id: ExceptionId,
}

/// Who has ordered an override, why, and for how long.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Term {
    pub user: String,
    pub comment: Option<String>,
    pub since: Moment,
    pub duration: Duration,
}

/// The view serves copies of its sources, in which nothing changes or expires.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Freeze {
    pub term: Term,
    pub sources: Vec<SourceId>,
    /// The earlier serial whose records the copies hold.
    pub rolled_back_to: Option<Serial>,
}

/// Names an exception within its view. None is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExceptionId(pub u32);

/// A SLURM rule that stands in no file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exception {
    pub id: ExceptionId,
    pub rule: PrefixRule,
    pub term: Term,
}

/// A prefix assertion or a prefix filter (RFC 8416).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum PrefixRule {
    Assertion { prefix: IpNet, max_length: u8, asn: Asn },
    Filter { prefix: Option<IpNet>, asn: Option<Asn> },
}

/// What an operator asks of a view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    pub instruction: Instruction,
    pub user: String,
    pub comment: Option<String>,
    pub duration: Duration,
}

/// The kinds of [`Order`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Instruction {
    Freeze,
    Rollback(Point),
    Resume,
    /// Unless it is forced, one that removes more than a fifth of the table is refused.
    Add {
        rule: PrefixRule,
        is_forced: bool,
    },
    Remove(ExceptionId),
}

/// A [`Term`] as the status shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TermStatus {
    pub user: String,
    pub comment: Option<String>,
    pub since: Timestamp,
    pub until: Timestamp,
}

/// A [`Freeze`] as the status shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FreezeStatus {
    #[serde(flatten)]
    pub term: TermStatus,
    pub rolled_back_to: Option<Serial>,
}

/// An [`Exception`] as the status shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExceptionStatus {
    pub id: ExceptionId,
    pub rule: PrefixRule,
    #[serde(flatten)]
    pub term: TermStatus,
}

impl Overrides {
    pub fn moments(&mut self) -> impl Iterator<Item = &mut Moment> {
        let freeze = self.freeze.iter_mut().map(|freeze| &mut freeze.term.since);
        freeze.chain(self.exceptions.iter_mut().map(|exception| &mut exception.term.since))
    }

    /// Those that will still be in force at `time`.
    pub fn lasting(&self, time: Timestamp) -> Overrides {
        let mut lasting = self.clone();
        lasting.freeze.take_if(|freeze| freeze.term.status().until <= time);
        lasting.exceptions.retain(|exception| exception.term.status().until > time);
        lasting
    }

    pub fn rules(&self) -> Vec<EmergencyRule> {
        let rule = |Exception { id, rule, term }: &Exception| {
            let name = format!("exception {id}");
            Some(EmergencyRule { name, action: rule.action().ok()?, comment: term.comment.clone() })
        };
        self.exceptions.iter().filter_map(rule).collect()
    }
}

impl Term {
    pub fn is_over(&self, now: Now) -> bool {
        self.since.age(now) >= self.duration
    }

    pub fn status(&self) -> TermStatus {
        let since = self.since.wall;
        TermStatus {
            user: self.user.clone(),
            comment: self.comment.clone(),
            since,
            until: since + self.duration,
        }
    }
}

impl Freeze {
    /// The date of its export, which moves on so that no cache downstream finds the table stale.
    pub fn vouched(&self, now: Timestamp) -> Timestamp {
        Timestamp(now.0 - now.0 % EXPORT_RENEWAL_SECONDS).max(self.term.since.wall)
    }

    pub fn status(&self) -> FreezeStatus {
        FreezeStatus { term: self.term.status(), rolled_back_to: self.rolled_back_to }
    }
}

impl Exception {
    pub fn status(&self) -> ExceptionStatus {
        ExceptionStatus { id: self.id, rule: self.rule, term: self.term.status() }
    }
}

impl PrefixRule {
    pub fn action(self) -> anyhow::Result<Action> {
        match self {
            PrefixRule::Assertion { prefix, max_length, asn } => {
                Ok(Action::AssertVrp(Vrp::new(prefix, Some(max_length), asn)?))
            }
            PrefixRule::Filter { prefix: None, asn: None } => {
                anyhow::bail!("a filter needs a prefix, an AS or both")
            }
            PrefixRule::Filter { prefix, asn } => Ok(Action::FilterVrps { prefix, asn }),
        }
    }
}

impl fmt::Display for PrefixRule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.action() {
            Ok(action) => write!(f, "{} {action}", action.kind()),
            Err(error) => error.fmt(f),
        }
    }
}

impl fmt::Display for ExceptionId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for TermStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "by {} until {}", self.user, self.until)?;
        self.comment.iter().try_for_each(|comment| write!(f, ": {comment}"))
    }
}

impl fmt::Display for FreezeStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(serial) = self.rolled_back_to {
            write!(f, "rolled back to serial {serial} and ")?;
        }
        write!(f, "frozen {}", self.term)
    }
}
