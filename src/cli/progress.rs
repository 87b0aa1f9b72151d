//! A line on a terminal that shows a long transfer to be alive.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::logging::printable;

const STEP: Duration = Duration::from_millis(250);
/// A line that wraps could not be drawn over.
const WIDTH: usize = 79;

/// The line is wiped when this is dropped.
pub struct Progress {
    records: Arc<AtomicUsize>,
    painter: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn start(from: &dyn Display, unit: &'static str) -> Progress {
        let records = Arc::new(AtomicUsize::new(0));
        let painter = io::stderr().is_terminal().then(|| {
            let (running, stopped) = mpsc::channel();
            let (records, from) = (records.clone(), printable(&from.to_string()).to_string());
            let paint = move || {
                let (start, mut drawn) = (Instant::now(), 0);
                while stopped.recv_timeout(STEP) == Err(RecvTimeoutError::Timeout) {
                    let count = match records.load(Ordering::Relaxed) {
                        0 => String::new(),
                        count => format!(", {count} {unit}"),
                    };
                    let line = format!("reading ({}s{count}) {from}", start.elapsed().as_secs());
                    let _ = io::stderr().write_all(format!("\r{line:drawn$.WIDTH$}").as_bytes());
                    drawn = drawn.max(line.len().min(WIDTH));
                }
                if drawn > 0 {
                    let _ = io::stderr().write_all(format!("\r{:drawn$}\r", "").as_bytes());
                }
            };
            (running, thread::spawn(paint))
        });
        Progress { records, painter }
    }

    pub fn set(&self, records: usize) {
        self.records.store(records, Ordering::Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((running, painter)) = self.painter.take() {
            drop(running);
            let _ = painter.join();
        }
    }
}
