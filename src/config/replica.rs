//! What a replica may not have, because all replicas of one upstream must serve the same.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;

use super::{Config, Source, View};

impl Config {
    pub(super) fn check_replica(&self, view: &View) -> Result<()> {
        ensure!(
            view.slurm.is_empty() && view.max_shrink.0.is_none(),
            "a replica has no SLURM of its own; put it on the upstream cache"
        );
        ensure!(
            !self.is_served_without_session_id(view),
            "a replica needs session IDs, which the dialect draft-ymbk-06 lacks"
        );
        let sources = self.sources_of(view);
        for source in &sources {
            self.check_upstream(source)?;
        }
        let mut pairs = sources.iter().array_combinations();
        if let Some([a, b]) = pairs.find(|[a, b]| a.preference == b.preference) {
            bail!(
                "a replica cannot merge {} and {}; merge them on the upstream cache, or give the \
                 standby a higher preference, such as 200",
                a.name,
                b.name
            );
        }
        Ok(())
    }

    fn check_upstream(&self, source: &Source) -> Result<()> {
        let name = &source.name;
        ensure!(
            source.from.is_upstream() && !source.supplement,
            "a replica serves one tcp://, ssh:// or tls:// cache and adds nothing; put source \
             {name} on that upstream cache"
        );
        ensure!(
            !source.dialect.is_draft(),
            "source {name}: a replica's upstream must speak the RFCs"
        );
        let usual = Source::new(source.from.clone());
        let has_guard =
            (source.max_shrink, source.shrink_hold) != (usual.max_shrink, usual.shrink_hold);
        ensure!(
            !has_guard || source.max_shrink.0.is_none(),
            "source {name}: a replica holds no update; put max-shrink on the upstream cache"
        );
        let views = self.plain_views();
        let other =
            views.iter().find(|view| !view.replica && self.sources_of(view).contains(source));
        if let Some(View { name: other, .. }) = other {
            bail!(
                "view {other} also uses source {name}, and could hold its updates; add a second \
                 [[source]] with the same address, and name each view's sources"
            );
        }
        Ok(())
    }
}
