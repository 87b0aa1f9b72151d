//! What an operator should look at, the most urgent first.

use std::time::Duration;

use super::model::{Attention, Severity, Status, Subject};
use crate::view::watch::RouteState;
use crate::words::counted;

/// A certificate that expires within this time is worth a warning.
pub const CERTIFICATE_WARNING: Duration = Duration::from_secs(14 * 86_400);

/// Fewer may be one mistyped login.
const MANY_FAILURES: usize = 10;

impl Status {
    pub fn find_attention(&self) -> Vec<Attention> {
        let mut all = Vec::new();
        let mut note = |severity, subject, text| all.push(Attention { severity, subject, text });
        for view in &self.views {
            if let Some(text) = view.not_ready() {
                note(Severity::Critical, Subject::Daemon, text);
            }
            for (state, text) in view.watch_notices() {
                let severity = if state == RouteState::Invalid {
                    Severity::Critical
                } else {
                    Severity::Warning
                };
                note(severity, Subject::Watched, text);
            }
        }
        for listener in &self.listeners {
            for (what, end) in
                listener.certificates().filter(|(_, end)| *end < self.now + CERTIFICATE_WARNING)
            {
                let (severity, verb) = match end <= self.now {
                    true => (Severity::Critical, "expired"),
                    false => (Severity::Warning, "expires"),
                };
                note(
                    severity,
                    Subject::Daemon,
                    format!("listener {}: its {what} {verb} at {end}", listener.address),
                );
            }
        }
        let Status { sessions, max_sessions, recent_failures, .. } = *self;
        if sessions * 10 > max_sessions * 9 {
            let severity =
                if sessions >= max_sessions { Severity::Critical } else { Severity::Warning };
            let text = format!(
                "{sessions} of {max_sessions} possible sessions are in use; raise [limits] sessions"
            );
            note(severity, Subject::Daemon, text);
        }
        if recent_failures >= MANY_FAILURES {
            let text = format!(
                "{recent_failures} connections have failed within five minutes; `vrpd connections --failed` says why"
            );
            note(Severity::Warning, Subject::Daemon, text);
        }
        let unconfined = self.confinement.and_then(|confinement| confinement.warning());
        for text in self.problems().into_iter().chain(self.notices()).chain(unconfined) {
            note(Severity::Warning, Subject::Daemon, text);
        }
        let late = self.views.iter().map(|view| view.routers_late).sum();
        for (count, subject, text) in [
            (self.routers_absent, Subject::Absent, "absent; `vrpd sessions --absent` says why"),
            (late, Subject::Late, "behind for over a minute; `vrpd sessions --behind` says why"),
            (self.routers_flapping, Subject::Flapping, "flapping; `vrpd connections` says why"),
        ] {
            if count > 0 {
                note(Severity::Warning, subject, format!("{} {text}", counted(count, "router")));
            }
        }
        all.sort_by_key(|attention| attention.severity);
        all
    }
}
