//! What the routes share.

use super::Server;
use super::http::{Request, Response};
use crate::worker::messages::ViewRef;

/// A response, or the promise of one.
pub enum Answer {
    Now(Response),
    /// Asked after every round of the loop, until it gives a response.
    Later(Pending),
}

pub type Pending = Box<dyn FnMut(&mut Server) -> Option<Response>>;

/// The view that `?view=` names, else the first, if it has a table.
pub fn view(request: &Request, server: &Server) -> Result<ViewRef, Response> {
    let name = request.parameter("view");
    let view = server
        .pipeline
        .views
        .iter()
        .find(|view| name.as_ref().is_none_or(|name| view.served_view.name == *name));
    let view = view.ok_or_else(|| Response::error(404, "no such view"))?;
    if !view.served_view.current().is_some_and(|generation| generation.metadata.has_table) {
        return Err(Response::error(503, &format!("view {} has no data", view.served_view.name)));
    }
    Ok(server.pipeline.reference(view))
}
