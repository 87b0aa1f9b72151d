//! The flags of StayRTR 0.5 and 0.6 and of GoRTR, in the syntax of Go's `flag` package.

use std::collections::BTreeMap;
use std::ffi::OsString;

use anyhow::{Context, Result, anyhow, bail};

use Value::{Number, Switch, Text};

pub const DEFAULT_CACHE: &str = "https://console.rpki-client.org/rpki.json";

#[derive(Clone, Copy, PartialEq)]
enum Value<T> {
    Switch(bool),
    Number(i64),
    Text(T),
}

/// A name, its default, and what it does.
type Flag = (&'static str, Value<&'static str>, &'static str);

const EFFECTIVE: &[Flag] = &[
    ("bind", Text(":8282"), "Address for plain TCP; empty for none"),
    ("tcp.md5.password", Text(""), "TCP-MD5 key for -bind; else $STAYRTR_TCP_MD5_PASSWORD"),
    ("tls.bind", Text(""), "Address for TLS"),
    ("tls.cert", Text(""), "File of the TLS certificate"),
    ("tls.key", Text(""), "File of its private key"),
    ("ssh.bind", Text(""), "Address for SSH; with neither method, anyone is let in"),
    ("ssh.key", Text("private.pem"), "File of the SSH host key"),
    ("ssh.method.password", Switch(false), "Let routers in by password"),
    ("ssh.auth.user", Text("rpki"), "User name that goes with the password"),
    ("ssh.auth.password", Text(""), "The password; else $STAYRTR_SSH_PASSWORD"),
    ("ssh.method.key", Switch(false), "Let routers in by key"),
    (
        "ssh.auth.key.file",
        Text(""),
        "File of their keys; else the lines of $STAYRTR_SSH_AUTHORIZEDKEYS",
    ),
    ("ssh.auth.key.bypass", Switch(false), "Let any key in"),
    ("cache", Text(DEFAULT_CACHE), "Path or URL of the validator's export; else $STAYRTR_CACHE"),
    ("refresh", Number(600), "Seconds between fetches"),
    ("checktime", Switch(true), "Serve no export that is older than 24 hours"),
    ("slurm", Text(""), "Path or URL of local exceptions"),
    ("protocol", Number(1), "Highest protocol version: 0, 1 or 2"),
    ("enforce.version", Switch(false), "Refuse lower versions"),
    ("rtr.refresh", Number(3600), "Seconds between a router's polls"),
    ("rtr.retry", Number(600), "Seconds that a router waits after a failure"),
    ("rtr.expire", Number(7200), "Seconds that a router keeps data it cannot refresh"),
    ("notifications", Switch(true), "Tell routers of new data"),
    ("disable.bgpsec", Switch(false), "Send no router keys"),
    ("disable.aspa", Switch(false), "Send no ASPAs"),
    ("metrics.addr", Text(":9847"), "Address for HTTP; empty for none"),
    ("metrics.path", Text("/metrics"), "Route of the metrics"),
    ("export.path", Text("/rpki.json"), "Route of the served table; empty for none"),
    ("update.endpoint", Switch(false), "Let /api/update start a fetch"),
    ("loglevel", Text("info"), "error, warn, info or debug"),
    ("max.shrink", Text("20%"), "Hold an update that loses more for 30 minutes; off for none"),
    ("state-dir", Text(""), "Directory for tables and their history; else one is found"),
    ("print-config", Switch(false), "Write the same settings as a vrpd.toml, and exit"),
    ("version", Switch(false), "Write the version, and exit"),
    ("help", Switch(false), "Write this list, and exit"),
];

/// These come with the reason why they do nothing.
const IGNORED: &[Flag] = &[
    ("etag", Switch(true), "requests are always conditional"),
    ("last.modified", Switch(true), "requests are always conditional"),
    ("mime", Text("application/json"), "vrpd sends its own Accept header"),
    ("useragent", Text(""), "vrpd sends its own User-Agent header"),
    ("slurm.refresh", Switch(true), "SLURM is always kept up to date"),
    ("enable.nodelay", Switch(false), "TCP_NODELAY is always set"),
    ("maxconn", Number(0), "StayRTR does not enforce it either; see [limits] sessions"),
    ("log.verbose", Switch(true), "-loglevel alone decides what is logged"),
    ("verify", Switch(false), "the export's signature is NOT CHECKED"),
    ("verify.key", Text(""), "the export's signature is NOT CHECKED"),
    ("export.sign", Text(""), "the export is not signed"),
    ("useserial", Text("disable"), "serials are kept in the state directory"),
    ("rtr.sessionid", Number(-1), "session IDs are kept in the state directory"),
];

pub struct Flags(BTreeMap<&'static str, Value<String>>);

impl Flags {
    pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Flags> {
        let all = || EFFECTIVE.iter().chain(IGNORED);
        let mut values: BTreeMap<_, _> =
            all().map(|&(name, default, _)| (name, default.owned())).collect();
        let mut words = words
            .into_iter()
            .map(|word| word.into_string().map_err(|_| anyhow!("an argument is not UTF-8")));
        while let Some(word) = words.next().transpose()? {
            if word == "--" && words.next().is_none() {
                break;
            }
            let flag =
                word.strip_prefix("--").or(word.strip_prefix('-')).filter(|flag| !flag.is_empty());
            // The word is not shown, as it may be half of a password.
            let flag =
                flag.context("an argument is not a flag; a switch is turned off as -name=false")?;
            let (name, attached) =
                flag.split_once('=').map_or((flag, None), |(name, text)| (name, Some(text)));
            let name = if name == "h" { "help" } else { name };
            let Some(&(name, default, _)) = all().find(|flag| flag.0 == name) else {
                bail!("flag provided but not defined: -{name}");
            };
            let text = match (attached, default) {
                (Some(text), _) => text.to_owned(),
                (None, Switch(_)) => "true".into(),
                (None, _) => {
                    words.next().with_context(|| format!("flag needs an argument: -{name}"))??
                }
            };
            let value = match default {
                Switch(_) => switch(&text).map(Switch),
                Number(_) => number(&text).map(Number),
                Text(_) => Some(Text(text.clone())),
            };
            values.insert(
                name,
                value.with_context(|| format!("invalid value {text:?} for flag -{name}"))?,
            );
            if name == "help" {
                break;
            }
        }
        Ok(Flags(values))
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.0[name] == Switch(true)
    }

    pub fn number(&self, name: &str) -> i64 {
        let Number(number) = self.0[name] else { unreachable!("-{name} is not a number") };
        number
    }

    /// Nothing if it is empty.
    pub fn text(&self, name: &str) -> Option<&str> {
        let Text(text) = &self.0[name] else { unreachable!("-{name} is not text") };
        Some(text.as_str()).filter(|text| !text.is_empty())
    }

    /// A warning for each flag that asks for something and does not get it.
    pub fn ignored(&self) -> impl Iterator<Item = String> {
        let changed = IGNORED.iter().filter(|(name, default, _)| self.0[name] != default.owned());
        changed.map(|(name, _, reason)| format!("-{name} has no effect: {reason}"))
    }
}

impl Value<&str> {
    fn owned(self) -> Value<String> {
        match self {
            Switch(is_on) => Switch(is_on),
            Number(number) => Number(number),
            Text(text) => Text(text.into()),
        }
    }
}

fn switch(text: &str) -> Option<bool> {
    match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Some(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Some(false),
        _ => None,
    }
}

/// As a literal of Go's, where 0600 is octal.
fn number(text: &str) -> Option<i64> {
    let literal =
        text.strip_prefix(['-', '+']).unwrap_or(text).replace('_', "").to_ascii_lowercase();
    let (radix, digits) = match literal.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        Some(("0b", digits)) => (2, digits),
        _ => (if literal.starts_with('0') { 8 } else { 10 }, literal.as_str()),
    };
    let magnitude =
        i64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with(['-', '+']))?;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

fn indented(text: &str) -> String {
    textwrap::indent(&textwrap::fill(text, 72), "        ") + "\n"
}

pub fn usage() -> String {
    let mut usage = String::from("Usage of stayrtr, as vrpd provides it:\n");
    for (name, default, help) in EFFECTIVE {
        let (kind, default) = match default {
            Switch(false) => ("", String::new()),
            Switch(true) => ("", " (default true)".into()),
            Number(number) => (" int", format!(" (default {number})")),
            Text("") => (" string", String::new()),
            Text(text) => (" string", format!(" (default {text:?})")),
        };
        usage += &format!("  -{name}{kind}\n{}", indented(&format!("{help}{default}")));
    }
    let ignored: String = IGNORED
        .iter()
        .map(|(name, _, reason)| format!("  -{name}\n{}", indented(reason)))
        .collect();
    usage + "Accepted without effect:\n" + &ignored
}
