//! OpenSSH's authorized_keys format. An option that restricts a key is enforced, or its line is
//! refused.

use std::collections::HashMap;
use std::net::IpAddr;

use super::PublicKey;
use super::key_forms::{self, is_kind};
use crate::config::Network;
use crate::payload::Timestamp;
use crate::sys;

/// Options about things that vrpd never offers, so that they hold without any effort.
const MOOT: &[&str] = &[
    "restrict",
    "agent-forwarding",
    "port-forwarding",
    "pty",
    "user-rc",
    "x11-forwarding",
    "environment",
    "permitlisten",
    "permitopen",
    "tunnel",
];
const KINDS: &[&str] = &[
    "ssh-ed25519",
    "ssh-rsa",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
];

#[derive(Default)]
pub struct AuthorizedKeys(HashMap<PublicKey, Vec<Restrictions>>);

struct Restrictions {
    /// Each list must admit the address.
    from: Vec<Vec<Pattern>>,
    expires: Timestamp,
}

struct Pattern {
    is_negated: bool,
    /// Absent for a wildcard, which is matched against the address as text.
    network: Option<Network>,
    text: String,
}

impl AuthorizedKeys {
    /// Gives the number and cause of each refused line.
    pub fn add(&mut self, text: &str) -> Vec<(usize, String)> {
        let mut refused = Vec::new();
        for (number, line) in key_forms::entries(text) {
            if line.as_deref().is_ok_and(has_misplaced_part) {
                refused.push((number, "only its first key counts, without what follows; give each key a line, with its options in front".into()));
            }
            match line.and_then(|line| parse_line(&line)) {
                Ok((key, restrictions)) => self.0.entry(key).or_default().push(restrictions),
                Err(cause) => refused.push((number, cause)),
            }
        }
        refused
    }

    pub fn iter(&self) -> impl Iterator<Item = &PublicKey> {
        self.0.keys()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn admit(
        &self,
        key: &PublicKey,
        address: IpAddr,
        now: Timestamp,
    ) -> Result<(), &'static str> {
        let lines = self.0.get(key).ok_or("is not authorized")?;
        let mut current =
            lines.iter().filter(|restrictions| now <= restrictions.expires).peekable();
        current.peek().ok_or("has expired")?;
        let is_allowed =
            current.any(|restrictions| restrictions.from.iter().all(|list| admits(list, address)));
        is_allowed.then_some(()).ok_or("is not allowed from this address")
    }
}

/// Whether the comment holds an option or another key.
fn has_misplaced_part(line: &str) -> bool {
    let mut comment = line.split_whitespace().skip_while(|word| !is_kind(word)).skip(2);
    comment.any(|word| word.starts_with("from=") || PublicKey::from_base64(word).is_some())
}

fn parse_line(line: &str) -> Result<(PublicKey, Restrictions), String> {
    let mut restrictions = Restrictions { from: vec![], expires: Timestamp::NEVER };
    let words = split_unquoted(line, char::is_whitespace);
    let (options, kind, blob) = match words[..] {
        [kind, blob, ..] if is_kind(kind) => ("", kind, blob),
        [options, kind, blob, ..] if is_kind(kind) => (options, kind, blob),
        _ => return Err("not a public key in OpenSSH's one-line form".into()),
    };
    if !KINDS.contains(&kind) {
        return Err(format!("keys of type {kind} are not supported"));
    }
    let key = PublicKey::from_base64(blob)
        .filter(|key| key.kind() == kind)
        .ok_or("the key is cut or garbled")?;
    for option in split_unquoted(options, |c| c == ',') {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let value = || {
            value
                .strip_prefix('"')
                .and_then(|v| v.strip_suffix('"'))
                .ok_or(format!("{name} needs quotes"))
        };
        match name.to_ascii_lowercase().as_str() {
            "from" => restrictions
                .from
                .push(value()?.split(',').map(parse_pattern).collect::<Result<_, _>>()?),
            "expiry-time" => {
                let expires =
                    parse_time(value()?).ok_or("expiry-time is not YYYYMMDD[HHMM[SS]][Z]")?;
                restrictions.expires = restrictions.expires.min(expires);
            }
            name if MOOT.contains(&name.strip_prefix("no-").unwrap_or(name)) => {}
            _ => return Err(format!("vrpd cannot enforce the option {name}")),
        }
    }
    Ok((key, restrictions))
}

fn split_unquoted(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let (mut is_quoted, mut previous) = (false, ' ');
    let separates = |c| {
        is_quoted ^= c == '"' && previous != '\\';
        previous = c;
        !is_quoted && is_separator(c)
    };
    text.split(separates).filter(|part| !part.is_empty()).collect()
}

fn parse_pattern(pattern: &str) -> Result<Pattern, String> {
    let text = pattern.strip_prefix('!').unwrap_or(pattern).to_ascii_lowercase();
    let is_digit =
        |c: char| if text.contains(':') { c.is_ascii_hexdigit() } else { c.is_ascii_digit() };
    let is_wildcard =
        text.contains(['*', '?']) && text.chars().all(|c| is_digit(c) || ".:*?".contains(c));
    let network = text.parse().ok();
    if network.is_none() && !is_wildcard {
        return Err(format!(
            "from={pattern:?} is no address, prefix or address wildcard; vrpd looks up no names"
        ));
    }
    Ok(Pattern { is_negated: pattern.starts_with('!'), network, text })
}

fn admits(list: &[Pattern], address: IpAddr) -> bool {
    let text = address.to_canonical().to_string();
    let matches = |pattern: &&Pattern| match pattern.network {
        Some(network) => network.contains(address),
        None => wildmatch::WildMatch::new(&pattern.text).matches(&text),
    };
    let mut matching = list.iter().filter(matches).peekable();
    matching.peek().is_some() && matching.all(|pattern| !pattern.is_negated)
}

/// Local time, unless it ends in Z.
fn parse_time(text: &str) -> Option<Timestamp> {
    let digits = text.strip_suffix(['Z', 'z']).unwrap_or(text);
    if ![8, 12, 14].contains(&digits.len()) || !digits.is_ascii() {
        return None;
    }
    let d = format!("{digits:0<14}");
    let iso =
        format!("{}-{}-{}T{}:{}:{}Z", &d[..4], &d[4..6], &d[6..8], &d[8..10], &d[10..12], &d[12..]);
    let as_utc = Timestamp::from(humantime::parse_rfc3339(&iso).ok()?);
    let offset = if digits == text { sys::utc_offset(as_utc.0) } else { 0 };
    Some(Timestamp(as_utc.0.saturating_add_signed(-offset)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    /// 2030-01-01 00:00:00 UTC.
    const NOW: Timestamp = Timestamp(1_893_456_000);

    fn verdict(options: &str, address: &str) -> String {
        let mut keys = AuthorizedKeys::default();
        let refused = keys.add(&format!("# routers\n{options} ssh-ed25519 {KEY} a \"comment"));
        if let [(number, cause)] = &refused[..] {
            assert!(keys.is_empty());
            return format!("line {number}: {cause}");
        }
        let admitted =
            keys.admit(&PublicKey::from_base64(KEY).unwrap(), address.parse().unwrap(), NOW);
        admitted.err().unwrap_or("admitted").into()
    }

    #[test]
    fn restrictions_are_enforced_or_the_line_is_refused() {
        for (options, address, expected) in [
            ("", "192.0.2.1", "admitted"),
            (r#"restrict,no-pty,environment="A=b, c""#, "192.0.2.1", "admitted"),
            (r#"from="192.0.2.0/24,!192.0.2.7""#, "::ffff:192.0.2.1", "admitted"),
            (r#"from="192.0.2.0/24,!192.0.2.7""#, "192.0.2.7", "is not allowed"),
            (r#"FROM="192.0.2.?""#, "192.0.2.17", "is not allowed"),
            (r#"from="2001:DB8:*""#, "2001:db8::1", "admitted"),
            (r#"from="!192.0.2.7""#, "192.0.2.1", "is not allowed"),
            (r#"expiry-time="20300101000001Z""#, "192.0.2.1", "admitted"),
            (r#"expiry-time="202912312359Z""#, "192.0.2.1", "has expired"),
            (r#"expiry-time="20291230""#, "192.0.2.1", "has expired"),
            (r#"expiry-time="soon""#, "192.0.2.1", "line 2: expiry-time is not"),
            (r#"from="*.example.net""#, "192.0.2.1", "line 2: from="),
            (r#"from="""#, "192.0.2.1", "line 2: from="),
            (r#"command="true""#, "192.0.2.1", "line 2: vrpd cannot enforce the option command"),
            ("cert-authority", "192.0.2.1", "line 2: vrpd cannot enforce"),
        ] {
            let verdict = verdict(options, address);
            assert!(verdict.starts_with(expected), "{options} from {address}: {verdict}");
        }
    }
}
