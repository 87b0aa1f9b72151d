//! Lists of routes: MRT table dumps (RFC 6396), RIS whois dumps, and lines of `PREFIX ASN`.

use std::io::{BufReader, Cursor, Read};
use std::panic::{self, AssertUnwindSafe};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bgpkit_parser::BgpkitParser;
use bgpkit_parser::error::ParserError;
use bgpkit_parser::models::{AsPathSegment, BgpRouteElem, ElemType};
use itertools::Itertools;

use super::input::{Input, decompress};
use crate::payload::{Announcement, Asn, RouteOrigin, Skipped, parse_prefix_or_address};

/// The types of MRT record, of which the first two hold tables.
const TABLE_DUMPS: [u8; 2] = [12, 13];
const MESSAGE_DUMPS: [u8; 2] = [16, 17];
const MAX_TEXT_BYTES: u64 = 8 << 30;

/// What a list holds.
#[derive(Default)]
pub struct Routes {
    /// Sorted, and each once.
    pub routes: Vec<Announcement>,
    /// Lines, or paths, before duplicates were merged.
    pub entries: usize,
    pub skipped: Skipped,
}

impl Routes {
    pub fn prefixes(&self) -> usize {
        self.routes.iter().map(|route| route.prefix).dedup().count()
    }

    /// Why some of the routes may be missing.
    pub fn fault(&self) -> Option<String> {
        let Skipped { count, samples } = &self.skipped;
        let more = count.checked_sub(samples.len()).filter(|&more| more > 0);
        let more = more.map(|more| format!("; and {more} more")).unwrap_or_default();
        (*count > 0).then(|| samples.join("; ") + &more)
    }

    fn add(&mut self, route: Announcement) {
        self.entries += 1;
        // A dump has the paths to one prefix together, mostly with one origin.
        if self.routes.last() != Some(&route) {
            self.routes.push(route);
        }
    }
}

/// Reads a list in any of the forms, plain or compressed. `local_as` originates the routes that
/// have an empty AS path.
pub fn read(input: impl Read, local_as: Option<Asn>) -> Result<Routes> {
    let mut input = decompress(Box::new(input))?;
    let mut head = Vec::new();
    (&mut input).take(8).read_to_end(&mut head)?;
    let whole = Cursor::new(head.clone()).chain(input);
    let mut routes = Routes::default();
    match head[..] {
        [_, _, _, _, 0, kind, 0, _] if TABLE_DUMPS.contains(&kind) => {
            let read = AssertUnwindSafe(|| read_mrt(whole, local_as, &mut routes));
            panic::catch_unwind(read).map_err(|_| anyhow!("it crashed the MRT decoder"))?
        }
        [_, _, _, _, 0, kind, 0, _] if MESSAGE_DUMPS.contains(&kind) => {
            bail!("it is an MRT file of BGP messages; give a dump of a table")
        }
        _ => read_text(whole, &mut routes)?,
    }
    routes.routes.sort_unstable();
    routes.routes.dedup();
    match routes.fault() {
        Some(fault) if routes.routes.is_empty() => bail!("it holds no route: {fault}"),
        _ => Ok(routes),
    }
}

fn read_mrt(input: impl Read, local_as: Option<Asn>, routes: &mut Routes) {
    let parser = BgpkitParser::from_reader(BufReader::with_capacity(1 << 18, input));
    for path in parser.into_fallible_route_iter() {
        let number = routes.entries;
        match path.map_err(|fault| fault.error) {
            Ok(path) if path.elem_type != ElemType::ANNOUNCE => {}
            Ok(path) => {
                let prefix = path.prefix.prefix.trunc();
                match origin(&path, local_as) {
                    Some(origin) => routes.add(Announcement { prefix, origin }),
                    None => routes
                        .skipped
                        .note(|| format!("{prefix} has an empty AS path; give --local-as")),
                }
            }
            // Such as routes of another address family.
            Err(ParserError::Unsupported(_)) => {}
            Err(ParserError::EofError(_) | ParserError::IoError(_)) => {
                return routes
                    .skipped
                    .note(|| format!("it is cut short or damaged after {number} paths"));
            }
            Err(error) => {
                routes.skipped.note(|| format!("the record after path {number}: {error}"))
            }
        }
    }
}

/// RFC 6811 section 2. A neighbour that sends an empty path is in the router's own AS.
fn origin(path: &BgpRouteElem, local_as: Option<Asn>) -> Option<RouteOrigin> {
    let last = path.as_path.as_ref().and_then(|path| path.segments.last());
    let own = || local_as.or(Some(Asn(path.peer_asn.into())).filter(|&asn| asn != Asn::ZERO));
    match last {
        Some(AsPathSegment::AsSet(set)) => {
            Some(RouteOrigin::Set(set.iter().map(|&asn| Asn(asn.into())).collect()))
        }
        Some(AsPathSegment::AsSequence(asns)) => {
            asns.last().map(|&asn| Asn(asn.into())).or_else(own).map(RouteOrigin::As)
        }
        _ => own().map(RouteOrigin::As),
    }
}

fn read_text(input: impl Read, routes: &mut Routes) -> Result<()> {
    Input::open(input, MAX_TEXT_BYTES)?.each_line(|line, number| {
        let line = String::from_utf8_lossy(line.bytes);
        let text = line.split(['#', '%']).next().unwrap_or_default();
        let is_title = routes.entries == 0 && !text.contains(['/', ':', '.']);
        match route(text) {
            Ok(route) => route.into_iter().for_each(|route| routes.add(route)),
            Err(_) if is_title => {}
            Err(error) => routes.skipped.note(|| format!("line {number}: {error:#}")),
        }
        Ok(true)
    })?;
    Ok(())
}

/// The two may stand in either order. Nothing for a blank line.
fn route(line: &str) -> Result<Option<Announcement>> {
    let mut is_in_set = false;
    let is_separator = |c: char| {
        is_in_set = (is_in_set || c == '{') && c != '}';
        !is_in_set && (c.is_whitespace() || matches!(c, ',' | ';' | '|' | '"'))
    };
    let mut words = line.split(is_separator).filter(|word| !word.is_empty());
    let Some(first) = words.next() else { return Ok(None) };
    let second = words.next().with_context(|| format!("{first:.60?}: write PREFIX ASN"))?;
    let is_prefix_first = first.contains(['/', ':', '.']);
    let [prefix, origin] = if is_prefix_first { [first, second] } else { [second, first] };
    let is_path = is_prefix_first && words.next().is_some_and(|third| third.parse::<Asn>().is_ok());
    ensure!(!is_path, "it has more than one AS; write PREFIX ASN, with the origin only");
    let parsed = parse_prefix_or_address(prefix);
    let prefix = parsed.with_context(|| format!("{prefix:.60?}"))?;
    let parsed = match origin.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
        Some(set) => {
            set.split(',').map(|asn| asn.trim().parse()).try_collect().map(RouteOrigin::Set)
        }
        None => origin.parse().map(RouteOrigin::As),
    };
    Ok(Some(Announcement { prefix, origin: parsed.with_context(|| format!("{origin:.60?}"))? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_in_either_order_and_each_bad_line_is_named() {
        let text = "\u{feff}Prefix;Origin\n% note\n10.0.0.0/8 AS1 # ours\n1\t10.0.0.0/8\t173\r\n\
                    \"::1\",\"as2\",customer\n{3,4}\t::/0\t1\n\n10.0.0.1/8 1\n10.0.0.0/8 1 2\n10.0.0.0/8\n";
        let list = read(text.as_bytes(), None).unwrap();
        assert_eq!(list.routes.iter().join(", "), "10.0.0.0/8 AS1, ::/0 {AS3,AS4}, ::1/128 AS2");
        let faults = [
            "line 8: \"10.0.0.1/8\": the prefix has host bits",
            "line 9: it has more",
            "line 10: ",
        ];
        assert!(
            list.skipped.count == 3
                && faults.iter().all(|part| list.fault().unwrap().contains(part))
        );
    }
}
