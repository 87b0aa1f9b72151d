use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Unix seconds, saturating at 1970 and 2106.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u32);

impl Timestamp {
    pub const NEVER: Timestamp = Timestamp(u32::MAX);

    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_secs(secs: u64) -> Self {
        Timestamp(secs.try_into().unwrap_or(u32::MAX))
    }

    /// Reads RFC 3339, also without the seconds or the time of day. Without an offset it is in UTC.
    pub fn parse_date(text: &str) -> Option<Timestamp> {
        let text = text.trim().trim_end_matches("UTC").trim_end_matches(['Z', ' ']);
        let (local, offset) = text
            .rfind(['+', '-'])
            .filter(|&at| at > 10)
            .map_or((text, "+0:0"), |at| text.split_at(at));
        let (hours, minutes) = offset[1..].split_once(':')?;
        let seconds = u64::from(hours.parse::<u8>().ok()?) * 3600
            + u64::from(minutes.parse::<u8>().ok()?) * 60;
        let rest = "0000-00-00T00:00:00"
            .get(local.len()..)
            .filter(|rest| rest.len() % 3 == 0 && rest.len() <= 9);
        let time = Timestamp::from(
            humantime::parse_rfc3339_weak(&format!("{local}{}", rest.unwrap_or_default())).ok()?,
        );
        let shift = Duration::from_secs(seconds);
        Some(if offset.starts_with('-') { time + shift } else { time - shift })
    }

    /// Reads a UTCTime or a GeneralizedTime (RFC 5280 section 4.1.2.5).
    pub fn parse_asn1(bytes: &[u8]) -> Option<Timestamp> {
        let text = str::from_utf8(bytes).ok()?;
        let century = match text.len() {
            14.. => "",
            _ if text < "50" => "20",
            _ => "19",
        };
        let text = format!("{century}{text}");
        let part = |start: usize| text.get(start..start + 2);
        let date = format!("{}-{}-{}", text.get(..4)?, part(4)?, part(6)?);
        Timestamp::parse_date(&format!("{date}T{}:{}:{}Z", part(8)?, part(10)?, part(12)?))
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Timestamp) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0).into())
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_secs(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs()))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Timestamp;

    fn add(self, span: Duration) -> Timestamp {
        Self::from_secs(span.as_secs().saturating_add(self.0.into()))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Timestamp;

    fn sub(self, span: Duration) -> Timestamp {
        Self::from_secs(u64::from(self.0).saturating_sub(span.as_secs()))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0.into())).fmt(f)
    }
}
