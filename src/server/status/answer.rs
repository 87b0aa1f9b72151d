//! What the routes share.

use super::Server;
use super::http::{Request, Response};

/// A response, or the promise of one.
pub enum Answer {
    Now(Response),
    /// Asked after every round of the loop, until it gives a response.
    Later(Pending),
}

pub type Pending = Box<dyn FnMut(&mut Server) -> Option<Response>>;

/// The place of the view that `?view=` names, else of the first, if it has a table.
pub fn view(request: &Request, server: &Server) -> Result<usize, Response> {
    let name = request.parameter("view");
    let views = &server.pipeline.views;
    let place = views.iter().position(|view| name.as_ref().is_none_or(|name| view.name() == name));
    let place = place.ok_or_else(|| Response::error(404, "no such view"))?;
    if !views[place].served.publication().is_some_and(|publication| publication.has_table) {
        return Err(Response::error(503, &format!("view {} has no data", views[place].name())));
    }
    Ok(place)
}
