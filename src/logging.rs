//! The log: one line per event on standard error.

use std::io::Write;

use log::LevelFilter;

use crate::payload::Timestamp;

pub fn init(level: LevelFilter) {
    env_logger::Builder::new()
        .filter_level(level)
        .parse_default_env()
        .format(|out, record| {
            writeln!(
                out,
                "{} {:<5} {}",
                Timestamp::now(),
                record.level(),
                printable(&record.args().to_string())
            )
        })
        .init();
}

/// Escapes control characters, so that text from a router or a file can forge no line and steer no terminal.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}
