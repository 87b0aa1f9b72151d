//! Fetching with the system's rsync.

use std::io::{ErrorKind, Read};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use rpki::uri;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};

use super::{Bounds, files, host};
use crate::confine::{self, Policy, Role};
use crate::sys;

const PORT: u16 = 873;
/// Any extension of three letters. Every file on a manifest must be there, even one of a new type.
const OBJECTS: &str = "--include=*.[a-zA-Z][a-zA-Z][a-zA-Z]";
const ADDRESSES_TRIED: usize = 4;
const OUTPUT_BYTES: usize = 4096;
const WEIGH_EVERY: Duration = Duration::from_secs(5);
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Exit codes.
const NO_CONNECTION: [i32; 2] = [10, 35];
const SOME_FILES_MISSED: [i32; 2] = [23, 24];

/// The first rsync on the search path.
pub fn program() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    env::split_paths(&path).map(|dir| dir.join("rsync")).find(|file| file.is_file())
}

/// A file that could not be had fails only the CA whose manifest lists it.
pub fn module(bounds: &Bounds, deadline: Instant, uri: &uri::Rsync, dir: &Path) -> Result<()> {
    let options = ["--recursive", "--delete", "--include=*/", OBJECTS, "--exclude=*"];
    Transfer { bounds, deadline, dir, options: &options, tolerated: &SOME_FILES_MISSED }.run(uri)
}

/// One file, by way of the new directory `dir`.
pub fn object(bounds: &Bounds, deadline: Instant, uri: &uri::Rsync, dir: &Path) -> Result<Bytes> {
    ensure!(!uri.path_is_dir(), "its URI names no file");
    Transfer { bounds, deadline, dir, options: &[], tolerated: &[] }.run(uri)?;
    let (name, most) = (uri.path().rsplit('/').next().unwrap_or_default(), bounds.object_bytes);
    ensure!(dir.join(name).exists(), "it is not a regular file, or is larger than {most} bytes");
    files::read(dir, name, most)
}

struct Transfer<'a> {
    bounds: &'a Bounds,
    deadline: Instant,
    dir: &'a Path,
    options: &'a [&'a str],
    tolerated: &'a [i32],
}

impl Transfer<'_> {
    fn run(&self, uri: &uri::Rsync) -> Result<()> {
        let (allow_local, place) =
            (self.bounds.allow_local_hosts, format!("{}/{}", uri.module_name(), uri.path()));
        let (name, port) = host::check(uri.authority(), allow_local)?;
        let is_plain =
            place.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~+=,".contains(&byte));
        ensure!(
            is_plain && !place.starts_with('-'),
            "rsync could take its path for a pattern or an option"
        );
        let patience =
            self.deadline.saturating_duration_since(Instant::now()).min(self.bounds.silence);
        let addresses = host::resolve(name, port.unwrap_or(PORT), allow_local, patience)?;
        fs::create_dir_all(self.dir)
            .with_context(|| format!("cannot write to {}", self.dir.display()))?;

        // rsync gets the address that was checked, since the name might resolve differently next
        // time.
        let mut addresses = addresses.iter().take(ADDRESSES_TRIED).peekable();
        while let Some(address) = addresses.next() {
            let (status, output) = self.run_confined(*address, &place)?;
            match status.code() {
                Some(code) if code == 0 || self.tolerated.contains(&code) => return Ok(()),
                Some(code) if NO_CONNECTION.contains(&code) && addresses.peek().is_some() => {}
                _ => {
                    bail!("rsync failed ({status}): {}", output.lines().next().unwrap_or_default())
                }
            }
        }
        bail!("{name} has no address")
    }

    /// A thread's confinement passes to the program that it starts.
    fn run_confined(&self, address: SocketAddr, place: &str) -> Result<(ExitStatus, String)> {
        let program = program().context("cannot run rsync; is it installed?")?;
        let policy = Policy {
            read: confine::libraries(),
            write: vec![self.dir.to_owned(), "/dev/null".into()],
            execute: confine::program(program.clone()),
            port: Some(address.port()),
            role: Role::Rsync,
        };
        let run = || {
            // What the operator's own wrapper needs is not known.
            if !confine::is_script(&program) {
                policy.enforce();
            }
            self.watch(self.spawn(&program, &format!("rsync://{address}/{place}"))?)
        };
        let ended = thread::scope(|scope| scope.spawn(run).join());
        if let Err(error) = files::check_size(self.dir, self.bounds) {
            let _ = fs::remove_dir_all(self.dir);
            return Err(error);
        }
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Without --links, --devices and --specials, only regular files and directories arrive.
    fn spawn(&self, program: &Path, source: &str) -> Result<Child> {
        let silence = self.bounds.silence.as_secs().max(1);
        let mut command = Command::new(program);
        command
            .args([
                "--times",
                "--omit-dir-times",
                "--modify-window=-1",
                "--no-motd",
                "--chmod=D700,F600",
            ])
            .args([format!("--contimeout={silence}"), format!("--timeout={silence}")])
            .arg(format!("--max-size={}", self.bounds.object_bytes))
            .args(self.options)
            .args(["--", source])
            .arg(self.dir.join(""))
            .env_clear()
            .envs(env::var_os("PATH").map(|path| ("PATH", path)))
            // Without one, rsync would ask at the terminal.
            .env("RSYNC_PASSWORD", "")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .process_group(0);
        sys::child::end_with_parent(&mut command).spawn().context("cannot run rsync")
    }

    fn watch(&self, mut child: Child) -> Result<(ExitStatus, String)> {
        let ended = self.wait(&mut child);
        if ended.is_err() {
            let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            let _ = child.wait();
        }
        ended
    }

    fn wait(&self, child: &mut Child) -> Result<(ExitStatus, String)> {
        let (mut pipe, mut output, mut weighed) = (child.stderr.take(), Vec::new(), Instant::now());
        loop {
            ensure!(Instant::now() < self.deadline, "the transfer took longer than timeout");
            if weighed.elapsed() > WEIGH_EVERY {
                files::check_size(self.dir, self.bounds)?;
                weighed = Instant::now();
            }
            let Some(open) = &mut pipe else {
                match child.try_wait()? {
                    Some(status) => {
                        return Ok((status, String::from_utf8_lossy(&output).trim().to_owned()));
                    }
                    None => thread::sleep(Duration::from_millis(1)),
                }
                continue;
            };
            if poll(&mut [PollFd::new(open, PollFlags::IN)], Some(&TICK)) == Ok(1) {
                let mut buffer = [0; OUTPUT_BYTES];
                match open.read(&mut buffer) {
                    Ok(0) => pipe = None,
                    Ok(len) => output.extend(&buffer[..len.min(OUTPUT_BYTES - output.len())]),
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }
}
