//! A place in a view's history, as an operator names it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::config::Span;
use crate::payload::Timestamp;
use crate::rtr::Serial;

/// A time or a serial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Point {
    Time(Timestamp),
    Serial(Serial),
}

impl Point {
    fn parse(text: &str, now: Timestamp) -> Option<Point> {
        let text = text.trim();
        if text == "now" {
            return Some(Point::Time(now));
        }
        if let Ok(serial) = text.parse() {
            return Some(Point::Serial(Serial(serial)));
        }
        if let Ok(Span(ago)) = text.trim_end_matches("ago").trim_start_matches('-').parse() {
            return Some(Point::Time(now - ago));
        }
        Timestamp::parse_date(text).map(Point::Time)
    }
}

impl FromStr for Point {
    type Err = String;

    fn from_str(text: &str) -> Result<Point, String> {
        Point::parse(text, Timestamp::now()).ok_or_else(|| {
            format!(
                "{text:.60?} is no date in UTC (2026-03-16 07:30), duration ago (90m) or serial (4711)"
            )
        })
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Point::Time(time) => time.fmt(f),
            Point::Serial(serial) => serial.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_is_a_date_a_duration_ago_or_a_serial() {
        let parse =
            |text| Point::parse(text, Timestamp(1_773_646_200)).map(|point| point.to_string());
        for text in [
            "now",
            "0s",
            "2026-03-16T07:30:00Z",
            "2026-03-16 07:30",
            "2026-03-16T09:00+01:30",
            "2026-03-16 07:30:00 UTC",
        ] {
            assert_eq!(parse(text).unwrap(), "2026-03-16T07:30:00Z", "{text}");
        }
        for text in ["7h30m", "450m ago", "2026-03-16", "2026-03-15T19:00:00-05:00"] {
            assert_eq!(parse(text).unwrap(), "2026-03-16T00:00:00Z", "{text}");
        }
        assert_eq!(parse("4711").unwrap(), "4711");
        assert_eq!(
            ["", "1M", "16.03.2026", "07:30", "2026-13-01", "99999999999"].map(parse),
            [const { None }; 6]
        );
    }
}
