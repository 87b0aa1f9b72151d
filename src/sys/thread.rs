//! Threads whose failure cannot go unnoticed.

use std::panic::{self, AssertUnwindSafe};
use std::{process, thread};

/// Starts a thread whose panic ends the process. A worker that went on without the thread would
/// look healthy while its data grew old.
pub fn spawn_thread(work: impl FnOnce() + Send + 'static) {
    thread::spawn(move || {
        if panic::catch_unwind(AssertUnwindSafe(work)).is_err() {
            process::exit(101);
        }
    });
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::time::Duration;

    use super::*;

    /// Runs itself again as the process that is to end.
    #[test]
    fn a_panic_ends_the_process() {
        if env::var_os("VRPD_TEST_PANIC").is_some() {
            spawn_thread(|| panic!("on purpose"));
            return thread::sleep(Duration::from_secs(20));
        }
        let mut command = process::Command::new(env::current_exe().unwrap());
        command.args(["a_panic_ends_the_process", "--nocapture"]).env("VRPD_TEST_PANIC", "1");
        let output = command.output().unwrap();
        assert_eq!(output.status.code(), Some(101));
        assert!(String::from_utf8_lossy(&output.stderr).contains("on purpose"));
    }
}
