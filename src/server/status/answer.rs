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

/// The name that `?view=` gives, else that of the first view.
pub fn view_name(request: &Request, server: &Server) -> Result<String, Response> {
    Ok(server.pipeline.views[place(request, server)?].name().into())
}

fn place(request: &Request, server: &Server) -> Result<usize, Response> {
    let name = request.parameter("view");
    let mut views = server.pipeline.views.iter();
    let place = views.position(|view| name.as_ref().is_none_or(|name| view.name() == name));
    place.ok_or_else(|| Response::error(404, "no such view"))
}

/// The place of the view that `?view=` names, else of the first, if it has a table.
pub fn view(request: &Request, server: &Server) -> Result<usize, Response> {
    let place = place(request, server)?;
    let views = &server.pipeline.views;
    if !views[place].served.publication().is_some_and(|publication| publication.has_table) {
        return Err(Response::error(503, &format!("view {} has no data", views[place].name())));
    }
    Ok(place)
}
