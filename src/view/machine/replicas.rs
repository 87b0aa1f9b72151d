//! The step of a view that is a replica.

use std::collections::BTreeSet;
use std::time::Duration;

use log::Level;

use super::{Machine, Output};
use crate::payload::Moment;
use crate::view::update::Transition;
use crate::view::{Published, SourceId, SourceState, State, ViewSettings, replica};

impl Machine {
    /// A forced refresh brings it back to the upstream that it prefers.
    pub(super) fn update_replica(
        &mut self,
        view: &ViewSettings,
        failover_delay: Duration,
        forced: &BTreeSet<SourceId>,
        before: &State,
        output: &mut Output,
    ) {
        let name = &view.name;
        let now = self.now;
        let old = before.published(name).filter(|old| old.replication.is_some());
        let mut candidates = self.candidates(view);
        candidates.iter_mut().for_each(|source| source.is_served &= old.is_some());
        let wanted = replica::wanted(&candidates);
        let running = self.views.entry(name.clone()).or_default();
        let is_lost = wanted.is_none_or(|wanted| !wanted.is_answering);
        running.upstream_lost = running.upstream_lost.or(Some(Moment::of(now))).filter(|_| is_lost);
        let outage = running.upstream_lost.map_or(Duration::ZERO, |since| since.age(now));
        let is_forced = candidates.iter().any(|source| forced.contains(&source.id));
        let choice = replica::best(&candidates)
            .filter(|_| is_forced)
            .or_else(|| replica::choose(&candidates, outage, failover_delay));
        let chosen = candidates.iter().find(|source| Some(source.id) == choice);
        // It cannot withdraw a table, because no serial is its own to give.
        running.is_announced = chosen.is_some_and(|source| {
            source.state.is_usable() || source.state == SourceState::Withdrawn
        });
        running.is_settled |= running.is_announced || wanted.is_none_or(|own| !own.is_awaited);

        let lease = |id| self.state.sources[id].data.as_ref()?.metadata.lease;
        let leases = Vec::from_iter(candidates.iter().filter_map(|source| lease(&source.id)));
        let transition = Transition {
            before,
            after: &self.state,
            changes: &output.changes,
            retention: self.settings.retention,
            now,
        };
        let new = choice.and_then(|source| replica::follow(name, source, &leases, &transition));
        output.log.extend(new.as_ref().and_then(|new| self.news(name, old, new)));
        self.state.views.entry(name.clone()).or_default().published = new;
    }

    fn news(
        &self,
        view: &str,
        old: Option<&Published>,
        new: &Published,
    ) -> Option<(Level, String)> {
        let source = &self.state.sources[new.in_use.first()?].settings.name;
        let replication = new.replication?;
        let is_same_session = old.map(|old| old.session_ids.is_same_block(&new.session_ids));
        let (level, remark) = match is_same_session {
            Some(true) if old?.in_use == new.in_use => return None,
            Some(true) | None => (Level::Info, ""),
            Some(false) if replication.has_own_ids => (
                Level::Error,
                "; its serials may name other tables than before, so routers get another session \
                 ID and a full load",
            ),
            Some(false) => (Level::Warn, "; routers take a full load"),
        };
        let session = replication.position.session;
        Some((level, format!("view {view}: now a replica of {source}, session {session}{remark}")))
    }
}
