//! The routes that act on the server.

use super::http::Response;
use super::model::Outcome;
use super::routes::Answer;
use super::{Server, report};

pub fn refresh(server: &mut Server, force: bool) -> Answer {
    log::info!("refreshing all sources on request{}", if force { ", held updates included" } else { "" });
    server.pipeline.refresh(force);
    Answer::Later(Box::new(|server| {
        server.pipeline.is_idle().then(|| {
            let status = report::status(server);
            let sources = status
                .sources
                .iter()
                .map(|source| format!("source {}: {}, {}", source.name, source.state, source.counts));
            let views = status.views.iter().map(|view| match view.serial.filter(|_| view.has_table) {
                Some(serial) => format!("view {}: serial {serial}, {}", view.name, view.counts),
                None => format!("view {}: no data", view.name),
            });
            Response::json(
                200,
                &Outcome { done: sources.chain(views).collect(), problems: status.problems() },
            )
        })
    }))
}
