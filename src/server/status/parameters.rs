//! Reading the values in a request's query.

use std::fmt::Display;
use std::str::FromStr;

use super::http::{Request, Response};
use crate::payload::parse_prefix_or_address;
use crate::view::changes::Selection;

impl Request {
    /// A value that cannot be read is answered with 400.
    pub fn parsed_with<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Response> {
        let refuse = |error| Response::error(400, &format!("{name}: {error}"));
        self.parameter(name).map(|text| parse(&text).map_err(refuse)).transpose()
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Response> {
        self.parsed_with(name, str::parse)
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Response> {
        self.parsed(name)?.ok_or_else(|| Response::error(400, &format!("{name} is missing")))
    }

    /// From `prefix` and `asn`, which hold lists with commas.
    pub fn selection(&self) -> Result<Selection, Response> {
        let prefixes = self
            .parsed_with("prefix", |list| list.split(',').map(parse_prefix_or_address).collect())?;
        let asns = self.parsed_with("asn", |list| list.split(',').map(str::parse).collect())?;
        Ok(Selection { prefixes: prefixes.unwrap_or_default(), asns: asns.unwrap_or_default() })
    }
}
