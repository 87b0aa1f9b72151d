//! The web page. Its files are served as they are written, and it asks only for the GET routes.

use super::http::{Body, Response};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!($name))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "dom.js",
    "format.js",
    "place.js",
    "table.js",
    "chart.js",
    "overview.js",
    "routers.js",
    "lookup.js",
    "changes.js",
    "rules.js",
    "validation.js"
];

pub fn file(name: &str) -> Option<Response> {
    let (_, text) = FILES.iter().find(|(own, _)| *own == name)?;
    let content_type = match name.rsplit('.').next()? {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => SCRIPT,
    };
    let mut response = Response::new(200, content_type, Body::Whole(text.as_bytes().into()));
    let headers = [
        ("Content-Security-Policy", POLICY),
        ("Cache-Control", "no-cache"),
        ("Referrer-Policy", "no-referrer"),
    ];
    response.headers.extend(headers.map(|(name, value)| (name, value.into())));
    Some(response)
}
