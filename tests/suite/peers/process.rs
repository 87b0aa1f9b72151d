//! A peer's process, with a directory for its configuration, sockets and log.

use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// The directories where Debian keeps daemons, which are not on an ordinary user's PATH.
const DAEMON_DIRS: &str = ":/usr/sbin:/sbin";

const GRACE: Duration = Duration::from_secs(10);

pub struct Process {
    dir: TempDir,
    package: &'static str,
    child: Option<Child>,
}

impl Process {
    /// An empty directory for programs from the Debian `package`.
    pub fn new(package: &'static str) -> Self {
        Self { dir: TempDir::with_prefix(package).unwrap(), package, child: None }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The absolute path of a file in the directory, for command lines and configurations.
    pub fn path(&self, name: &str) -> String {
        self.dir().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.path(name), content).unwrap();
    }

    /// The absolute path of one of the package's programs.
    #[track_caller]
    pub fn locate(&self, program: &str) -> OsString {
        let mut dirs = env::var_os("PATH").unwrap_or_default();
        dirs.push(DAEMON_DIRS);
        let found =
            env::split_paths(&dirs).map(|dir| dir.join(program)).find(|path| path.is_file());
        found
            .unwrap_or_else(|| panic!("{program} is missing: install the package {}", self.package))
            .into()
    }

    /// A command that runs in the directory, away from the user's SSH agent.
    #[track_caller]
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.locate(program));
        command.current_dir(self.dir()).env("HOME", self.dir()).env_remove("SSH_AUTH_SOCK");
        command.stdin(Stdio::null());
        command
    }

    /// Starts the peer with its output in the files `stdout` and `stderr`. Dropping stops it,
    /// unless it has a piped standard input: then it must end when that closes.
    #[track_caller]
    pub fn spawn(&mut self, command: &mut Command) {
        let [stdout, stderr] =
            ["stdout", "stderr"].map(|name| File::create(self.path(name)).unwrap());
        self.child = Some(command.stdout(stdout).stderr(stderr).spawn().unwrap());
    }

    #[cfg(feature = "delegation")]
    pub fn id(&self) -> u32 {
        self.child.as_ref().expect("not started").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().expect("not started")), signal).unwrap();
    }

    /// Whether the peer ended successfully, or `None` while it runs.
    pub fn succeeded(&mut self) -> Option<bool> {
        self.child.as_mut().expect("not started").try_wait().unwrap().map(|status| status.success())
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(self.succeeded(), None, "the peer from the package {} has ended", self.package);
    }

    /// The output of a control command, or `None` if it fails, as it does until the peer is up.
    #[track_caller]
    pub fn ask(&mut self, command: &mut Command) -> Option<String> {
        self.assert_running();
        let output = command.output().unwrap();
        fs::write(self.path("control"), &output.stderr).unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn print_end_of(&self, name: &str) {
        let text = match fs::read(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            bytes => String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned(),
        };
        let lines: Vec<_> = text.lines().collect();
        let end = lines[lines.len().saturating_sub(30)..].join("\n");
        eprintln!("The end of {}'s {name}:\n{end}", self.package);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            ["stdout", "stderr", "control"].into_iter().for_each(|name| self.print_end_of(name));
        }
        if let Some(child) = self.child.take() {
            stop(child);
        }
    }
}

/// Asks first, because a killed FRR leaves its log buffers in /var/tmp.
fn stop(mut child: Child) {
    let running = |child: &mut Child| matches!(child.try_wait(), Ok(None));
    if child.stdin.take().is_none() && running(&mut child) {
        let _ = kill_process(Pid::from_child(&child), Signal::TERM);
    }
    let start = Instant::now();
    while running(&mut child) && start.elapsed() < GRACE {
        sleep(Duration::from_millis(10));
    }
    let _ = child.kill();
    let _ = child.wait();
}
