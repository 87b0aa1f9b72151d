//! The log: one line per event on standard error, rationed, and never waited for.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use log::{Level, LevelFilter, Log, Metadata, Record};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::payload::Timestamp;
use crate::words::counted;

/// Each kind of line may appear this often in a window; the rest are counted.
const LINES_PER_WINDOW: u32 = 50;
const WINDOW: Duration = Duration::from_secs(5);
/// A pipe that is ready takes this much without blocking.
const MAX_LINE_LEN: usize = 4000;

static OUTPUT: OnceLock<env_logger::Logger> = OnceLock::new();
static IS_JSON: AtomicBool = AtomicBool::new(false);
static RATIONS: Mutex<RateLimits> =
    Mutex::new(RateLimits { kinds: BTreeMap::new(), window_end: None, dropped: 0 });

struct RateLimits {
    /// By the place in the source that logs them, and by level, since one place relays all the
    /// workers' lines.
    kinds: BTreeMap<(&'static str, u32, Level), Tally>,
    window_end: Option<Instant>,
    dropped: u64,
}

#[derive(Default)]
struct Tally {
    seen: u32,
    /// How many were left out, and the last of them.
    left_out: Option<(usize, String)>,
}

/// `RUST_LOG`, where it is set, takes the place of the configured level.
pub fn init(level: LevelFilter) {
    let is_journal = writes_to_journal();
    let mut builder =
        env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("vrpd=trace"));
    builder.format(move |out, record| {
        let text = printable(&record.args().to_string());
        if is_journal {
            write!(out, "<{}>", [3, 4, 6, 7, 7][record.level() as usize - 1])?;
        }
        match (is_json(), is_journal) {
            (true, _) => writeln!(out, "{}", json_line(record.level(), &text)),
            (false, true) => writeln!(out, "{}", start_of(&text, MAX_LINE_LEN)),
            (false, false) => writeln!(
                out,
                "{} {:<5} {}",
                Timestamp::now(),
                record.level(),
                start_of(&text, MAX_LINE_LEN)
            ),
        }
    });
    OUTPUT.get_or_init(|| builder.build());
    let _ = log::set_logger(&RateLimited);
    set_level(level);
}

fn start_of(text: &str, len: usize) -> &str {
    &text[..(0..=len).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0)]
}

fn json_line(level: Level, text: &str) -> serde_json::Value {
    serde_json::json!({
        "time": Timestamp::now().to_string(),
        "level": level.as_str().to_lowercase(),
        // Escaping may double printable text.
        "message": start_of(text, MAX_LINE_LEN / 2),
    })
}

pub fn set_json(is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
}

pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

pub fn set_level(level: LevelFilter) {
    let from_environment = OUTPUT.get().filter(|_| std::env::var_os("RUST_LOG").is_some());
    log::set_max_level(from_environment.map_or(level, env_logger::Logger::filter));
}

/// The lines left out so far.
pub fn dropped() -> u64 {
    rations().dropped
}

/// Sums up the lines left out of a window that has ended, and says when to call again.
pub fn summarise(now: Instant) -> Option<Instant> {
    let mut rations = rations();
    if rations.window_end? <= now {
        // A sum that cannot be written is carried into the next window.
        rations.kinds.retain(|&(.., level), tally| {
            tally.seen = 0;
            tally.left_out.as_ref().is_some_and(|(count, last)| {
                let text = format!("left out {} like: {last}", counted(*count, "line"));
                !write(
                    &Record::builder()
                        .level(level)
                        .target("vrpd")
                        .args(format_args!("{text}"))
                        .build(),
                )
            })
        });
        rations.window_end = (!rations.kinds.is_empty()).then(|| now + WINDOW);
    }
    rations.window_end
}

/// Sums up the lines left out of the present window, before the process ends.
pub fn finish() {
    summarise(Instant::now() + WINDOW);
}

/// Escapes control characters, so that text from a router or a file can forge no line and steer no
/// terminal.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        let steers_layout = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || steers_layout { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

struct RateLimited;

impl Log for RateLimited {
    fn enabled(&self, metadata: &Metadata) -> bool {
        OUTPUT.get().is_some_and(|output| output.enabled(metadata))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mut rations = rations();
        rations.window_end.get_or_insert_with(|| Instant::now() + WINDOW);
        let tally = rations
            .kinds
            .entry((
                record.file_static().unwrap_or_default(),
                record.line().unwrap_or(0),
                record.level(),
            ))
            .or_default();
        tally.seen += 1;
        // Whoever asks for debugging wants it all.
        let is_allowed = tally.seen <= LINES_PER_WINDOW || log::max_level() >= LevelFilter::Debug;
        if !(is_allowed && write(record)) {
            let count = tally.left_out.as_ref().map_or(0, |(count, ..)| *count);
            tally.left_out = Some((count + 1, record.args().to_string()));
            rations.dropped += 1;
        }
    }

    fn flush(&self) {}
}

/// Writes nothing if whoever reads the log has fallen behind.
fn write(record: &Record) -> bool {
    let is_ready =
        poll(&mut [PollFd::new(&io::stderr(), PollFlags::OUT)], Some(&Timespec::default()))
            != Ok(0);
    OUTPUT.get().filter(|_| is_ready).map(|output| output.log(record)).is_some()
}

fn rations() -> MutexGuard<'static, RateLimits> {
    RATIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// systemd names the journal's stream by device and inode.
fn writes_to_journal() -> bool {
    let stream =
        rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}
