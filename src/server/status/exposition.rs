//! The Prometheus text format, version 0.0.4.

use std::fmt::Display;
use std::io::Write;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type Labels<'a> = [(&'a str, &'a dyn Display)];

#[derive(Clone, Copy)]
pub enum Type {
    Gauge,
    Counter,
}

/// The samples of one metric, which must stay together.
pub struct Family<'a> {
    out: &'a mut Vec<u8>,
    name: &'static str,
}

impl<'a> Family<'a> {
    pub fn begin(out: &'a mut Vec<u8>, kind: Type, name: &'static str, help: &'static str) -> Self {
        let kind = match kind {
            Type::Gauge => "gauge",
            Type::Counter => "counter",
        };
        let _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}");
        Family { out, name }
    }

    /// Goes on with the family that the previous slice ended in.
    pub fn resume(out: &'a mut Vec<u8>, name: &'static str) -> Self {
        Family { out, name }
    }

    pub fn sample(&mut self, labels: &Labels, value: impl Display) {
        self.out.extend(self.name.as_bytes());
        for (index, (name, value)) in labels.iter().enumerate() {
            let _ = write!(self.out, "{}{name}=\"", if index == 0 { '{' } else { ',' });
            for byte in value.to_string().bytes() {
                match byte {
                    b'\n' => self.out.extend(b"\\n"),
                    b'\\' | b'"' => self.out.extend([b'\\', byte]),
                    _ => self.out.push(byte),
                }
            }
            self.out.push(b'"');
        }
        let _ = writeln!(self.out, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

pub fn gauge<'a>(out: &'a mut Vec<u8>, name: &'static str, help: &'static str) -> Family<'a> {
    Family::begin(out, Type::Gauge, name, help)
}

pub fn counter<'a>(out: &'a mut Vec<u8>, name: &'static str, help: &'static str) -> Family<'a> {
    Family::begin(out, Type::Counter, name, help)
}

/// A name, its help, and the value where there is one.
pub type Metric<T, V = u64> = (&'static str, &'static str, fn(&T) -> Option<V>);

pub fn seconds(time: crate::payload::Timestamp) -> u64 {
    time.0.into()
}
