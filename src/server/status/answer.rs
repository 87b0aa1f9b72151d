//! What the routes share.

use super::http::{Request, Response};
use super::{Context, ObservableState};

/// A response, or the promise of one.
pub enum Answer {
    Now(Response),
    /// Asked after every round of the loop, until it gives a response.
    Later(Pending),
}

pub type Pending = Box<dyn FnMut(&mut Context) -> Option<Response>>;

/// The name that `?view=` gives, else that of the first view.
pub fn view_name(request: &Request, state: &ObservableState) -> Result<String, Response> {
    Ok(state.views[place(request, state)?].name().into())
}

fn place(request: &Request, state: &ObservableState) -> Result<usize, Response> {
    let name = request.parameter("view");
    let mut views = state.views.iter();
    let place = views.position(|view| name.as_ref().is_none_or(|name| view.name() == name));
    place.ok_or_else(|| Response::error(404, "no such view"))
}

/// The place of the view that `?view=` names, else of the first, if it has a table.
pub fn view(request: &Request, state: &ObservableState) -> Result<usize, Response> {
    let place = place(request, state)?;
    let views = &state.views;
    if !views[place].served.publication().is_some_and(|publication| publication.has_table) {
        return Err(Response::error(503, &format!("view {} has no data", views[place].name())));
    }
    Ok(place)
}
