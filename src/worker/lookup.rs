//! Answering lookups in the views that the daemon serves.

use std::fs;

use anyhow::Result;

use super::messages::ViewRef;
use super::served::Served;
use crate::source::revision;
use crate::view::lookup::RouteValidator;
use crate::view::validity::{Basis, Question};

const MAX_CACHED_VIEWS: usize = 4;

/// The views that were last asked about, the latest at the end.
#[derive(Default)]
pub struct Cache(Vec<Loaded>);

struct Loaded {
    view: ViewRef,
    revisions: Vec<Option<String>>,
    validator: RouteValidator,
}

impl Cache {
    /// The body of the response, which the server only has to pass on.
    pub fn answer(&mut self, view: ViewRef, question: &Question) -> Result<String> {
        // Taken before reading: a file that is replaced meanwhile is read again next time.
        let revisions = revisions(&view);
        let known = self
            .0
            .iter()
            .position(|loaded| loaded.view.name == view.name)
            .map(|at| self.0.remove(at));
        let loaded =
            match known.filter(|loaded| loaded.view == view && loaded.revisions == revisions) {
                Some(loaded) => loaded,
                None => Loaded { validator: load(&view)?, view, revisions },
            };
        let answer = loaded.validator.answer(question);
        self.0.push(loaded);
        if self.0.len() > MAX_CACHED_VIEWS {
            self.0.remove(0);
        }
        Ok(answer?)
    }
}

/// A lost snapshot costs the explanation and not the verdict.
fn load(view: &ViewRef) -> Result<RouteValidator> {
    of_view(view).or_else(|error| {
        let validator = of_view(&ViewRef { sources: vec![], ..view.clone() })?;
        log::warn!("view {}: lookups cannot name sources: {error:#}", view.name);
        Ok(validator)
    })
}

fn revisions(view: &ViewRef) -> Vec<Option<String>> {
    let snapshots = view.sources.iter().map(|source| view.state.snapshot(&source.name));
    let files =
        snapshots.chain([view.state.generation(&view.name), view.state.exceptions(&view.name)]);
    files.map(|path| fs::metadata(path).ok().map(|meta| revision(&meta))).collect()
}

fn of_view(view: &ViewRef) -> Result<RouteValidator> {
    let served = Served::open(view)?;
    let metadata = served.generation.metadata();
    let names = view.sources.iter().map(|source| source.name.clone());
    let basis = Basis {
        generated: served.built().unwrap_or(metadata.created).to_string(),
        view: Some(view.name.clone()),
        serial: Some(metadata.serial),
    };
    let sources = names.zip(served.datasets()?).collect();
    Ok(RouteValidator::new(basis, served.generation.table()?, sources, &served.exceptions()?))
}
