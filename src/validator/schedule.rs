//! When to poll one repository. All times are on the uptime clock.

use std::time::Duration;

use fastrand::Rng;

const MINUTE: Duration = Duration::from_secs(60);
/// rsync costs its server much more than RRDP does.
const RSYNC_REST: Duration = MINUTE.saturating_mul(10);
const LONGEST_BACKOFF: Duration = MINUTE.saturating_mul(30);

/// How often a server may be asked.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Less a random fifth at most, so that the caches of a network do not ask together.
    interval: Duration,
    /// The least time between two polls, unless the operator asks for one.
    rest: Duration,
    /// After a failure. It doubles with each further one.
    retry: Duration,
}

impl Pace {
    /// RFC 8182 section 3.4.4 asks for at most one poll a minute.
    pub fn rrdp(refresh: Duration) -> Pace {
        Pace { interval: refresh, rest: MINUTE.min(refresh.mul_f64(0.8)), retry: refresh }
    }

    pub fn rsync(refresh: Duration) -> Pace {
        let interval = refresh.max(RSYNC_REST.mul_f64(1.25));
        Pace { interval, rest: RSYNC_REST, retry: interval }
    }

    /// A trust anchor's certificate rarely changes, but nothing works without it.
    pub fn certificate(refresh: Duration) -> Pace {
        Pace {
            interval: refresh.max(RSYNC_REST.min(5 * refresh)),
            rest: Duration::ZERO,
            retry: MINUTE.min(refresh),
        }
    }
}

/// The polls of one server. The first is due at once.
#[derive(Debug)]
pub struct Schedule {
    pace: Pace,
    next: Duration,
    running_since: Option<Duration>,
    /// When the last poll started that is over.
    last_start: Option<Duration>,
    /// In a row.
    pub failures: u32,
}

impl Schedule {
    pub fn new(pace: Pace) -> Schedule {
        Schedule { pace, next: Duration::ZERO, running_since: None, last_start: None, failures: 0 }
    }

    pub fn is_due(&self, now: Duration) -> bool {
        !self.is_running() && self.next <= now
    }

    pub fn is_running(&self) -> bool {
        self.running_since.is_some()
    }

    /// Whether a poll is over that started at `time` or later.
    pub fn has_polled_since(&self, time: Duration) -> bool {
        self.last_start >= Some(time)
    }

    pub fn start(&mut self, now: Duration) {
        self.running_since = Some(now);
        self.next = Duration::MAX;
    }

    pub fn finish(&mut self, is_good: bool, now: Duration, random: &mut Rng) {
        self.last_start = self.running_since.take().or(self.last_start);
        self.failures = if is_good { 0 } else { self.failures.saturating_add(1) };
        let wait = match self.failures {
            0 => self.pace.interval,
            failures => {
                let doubled = self.pace.retry.saturating_mul(1 << (failures - 1).min(5));
                doubled.min(LONGEST_BACKOFF.max(self.pace.interval))
            }
        };
        self.next = self.next.min(now + wait.mul_f64(0.8 + 0.2 * random.f64()));
    }

    pub fn back_off(&mut self, now: Duration) {
        self.next = now + LONGEST_BACKOFF;
    }

    pub fn poll_now(&mut self) {
        self.next = Duration::ZERO;
    }

    /// Brings the next poll forward as far as the pace allows, unless one has started since `time`
    /// and may still succeed.
    pub fn poll_soon_after(&mut self, time: Duration) {
        if self.running_since < Some(time)
            && let Some(start) = self.running_since.or(self.last_start)
        {
            self.next = self.next.min(start + self.pace.rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The minutes between polls that end at once, in these ways.
    fn waits<const N: usize>(pace: Pace, outcomes: [bool; N]) -> [f64; N] {
        let mut schedule = Schedule::new(pace);
        let mut random = Rng::with_seed(1);
        outcomes.map(|is_good| {
            let now = schedule.next;
            schedule.start(now);
            assert!(!schedule.is_due(Duration::MAX));
            schedule.finish(is_good, now, &mut random);
            (schedule.next - now).div_duration_f64(MINUTE)
        })
    }

    #[test]
    fn polls_have_jitter_and_back_off_until_one_succeeds() {
        let outcomes = [true, true, false, false, false, false, false, false, true];
        let found = waits(Pace::rrdp(2 * MINUTE), outcomes);
        for (wait, most) in found.into_iter().zip([2., 2., 2., 4., 8., 16., 30., 30., 2.]) {
            assert!((0.8 * most..=most).contains(&wait), "{found:?}");
        }
        assert_ne!(found[0], found[1]);
    }

    #[test]
    fn rsync_rests_for_ten_minutes_whatever_the_refresh() {
        let found = waits(Pace::rsync(Duration::from_secs(1)), [true; 50]);
        assert!(found.iter().all(|wait| (10.0..=12.5).contains(wait)), "{found:?}");
    }

    #[test]
    fn a_poll_that_is_brought_forward_still_leaves_a_minute() {
        let mut schedule = Schedule::new(Pace::rrdp(10 * MINUTE));
        schedule.start(MINUTE);
        schedule.poll_soon_after(MINUTE + Duration::from_secs(1));
        schedule.finish(true, MINUTE + Duration::from_secs(2), &mut Rng::new());
        assert!(!schedule.is_due(2 * MINUTE - Duration::from_secs(1)));
        assert!(schedule.is_due(2 * MINUTE));
    }
}
