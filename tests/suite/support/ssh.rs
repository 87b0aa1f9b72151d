//! Keys, and the `rpki-rtr` subsystem as a byte stream through libssh or OpenSSH.
//! Neither client reads the user's configuration, agent or known hosts.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use libssh_rs::{AuthStatus, Channel, Session, SshKey, SshOption};
use tempfile::NamedTempFile;

use super::daemon::{Daemon, SOURCE};
use super::export::Table;
use super::{DEADLINE, run};

/// A private key file, with the public key beside it in `.pub`.
pub struct Key {
    pub path: PathBuf,
}

impl Key {
    pub fn generate(path: PathBuf) -> Self {
        Self::generate_with(path, &["-t", "ed25519"])
    }

    pub fn generate_with(path: PathBuf, options: &[&str]) -> Self {
        let mut keygen = Command::new("ssh-keygen");
        run(
            keygen.args(["-q", "-N", "", "-C", "test", "-f"]).arg(&path).args(options),
            "openssh-client",
        );
        Self { path }
    }

    /// The line for authorized_keys, with its newline.
    pub fn public(&self) -> String {
        fs::read_to_string(self.path.with_extension("pub")).unwrap()
    }

    /// `SHA256:...`
    pub fn fingerprint(&self) -> String {
        let mut keygen = Command::new("ssh-keygen");
        let line = run(keygen.arg("-lf").arg(self.path.with_extension("pub")), "openssh-client");
        line.split(' ').nth(1).unwrap().to_owned()
    }
}

/// Like `Daemon::serving`, with a key that the `SSH` listener admits.
pub fn serving(table: &Table, config: &str) -> (Daemon, Key) {
    let mut daemon = Daemon::new();
    let key = Key::generate(daemon.path("router"));
    daemon.write_export(table);
    daemon.configure(&format!("{config}\n{SOURCE}"));
    daemon.start();
    daemon.wait_for_table();
    (daemon, key)
}

/// A libssh session that has exchanged keys and not yet logged in.
pub fn handshake(address: SocketAddr) -> Result<Session, libssh_rs::Error> {
    let session = Session::new()?;
    for option in [
        SshOption::ProcessConfig(false),
        SshOption::Hostname(address.ip().to_string()),
        SshOption::Port(address.port()),
        SshOption::KnownHosts(Some("/dev/null".into())),
        SshOption::GlobalKnownHosts(Some("/dev/null".into())),
        SshOption::Timeout(DEADLINE),
    ] {
        session.set_option(option)?;
    }
    session.connect()?;
    Ok(session)
}

/// A libssh session that has logged in, or `None` if the key was refused.
#[track_caller]
pub fn login(address: SocketAddr, user: &str, key: &Key) -> Option<Session> {
    let session = handshake(address).expect("the SSH handshake");
    let key = SshKey::from_privkey_file(key.path.to_str().unwrap(), None).unwrap();
    (session.userauth_publickey(Some(user), &key).unwrap() == AuthStatus::Success)
        .then_some(session)
}

/// The subsystem through libssh, the library that rtrlib and BIRD use.
pub struct Libssh(Channel);

impl Libssh {
    #[track_caller]
    pub fn connect(address: SocketAddr, key: &Key) -> Self {
        Self::open(&login(address, "rpki", key).expect("the key was refused"))
    }

    #[track_caller]
    pub fn open(session: &Session) -> Self {
        Self::try_open(session).expect("a channel with the subsystem")
    }

    pub fn try_open(session: &Session) -> Option<Self> {
        let channel = session.new_channel().ok()?;
        channel.open_session().ok()?;
        channel.request_subsystem("rpki-rtr").ok()?;
        Some(Self(channel))
    }
}

impl Read for Libssh {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read_timeout(buffer, false, Some(DEADLINE)) {
            // libssh 0.10 reports a timeout as an empty read.
            Ok(0) if self.0.is_open() && !self.0.is_eof() => Err(io::ErrorKind::TimedOut.into()),
            Err(libssh_rs::Error::TryAgain) => Err(io::ErrorKind::TimedOut.into()),
            result => result.map_err(|error| io::Error::new(io::ErrorKind::ConnectionReset, error)),
        }
    }
}

impl Write for Libssh {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.stdin().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.stdin().flush()
    }
}

/// The subsystem through an `ssh` process.
pub struct OpenSsh {
    child: Child,
    pipe: UnixStream,
    log: NamedTempFile,
}

impl OpenSsh {
    /// `options` come first, so they override the ones set here.
    pub fn connect(address: SocketAddr, key: &Key, options: &[&str]) -> Self {
        let (pipe, theirs) = UnixStream::pair().unwrap();
        pipe.set_read_timeout(Some(DEADLINE)).unwrap();
        let log = NamedTempFile::new_in(key.path.parent().unwrap_or(Path::new("."))).unwrap();
        let mut ssh = Command::new("ssh");
        ssh.args(options).args(["-F", "/dev/null", "-oBatchMode=yes", "-oIdentitiesOnly=yes"]);
        ssh.args([
            "-oIdentityAgent=none",
            "-oStrictHostKeyChecking=no",
            "-oUserKnownHostsFile=/dev/null",
        ]);
        ssh.args(["-oGlobalKnownHostsFile=/dev/null", "-l", "rpki", "-i"]).arg(&key.path);
        ssh.args(["-p", &address.port().to_string(), "-s", &address.ip().to_string(), "rpki-rtr"]);
        ssh.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        ssh.stderr(File::create(log.path()).unwrap());
        Self { child: ssh.spawn().expect("ssh, from the package openssh-client"), pipe, log }
    }

    /// What `ssh` has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap_or_default()
    }
}

impl Read for OpenSsh {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.pipe.read(buffer)
    }
}

impl Write for OpenSsh {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pipe.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for OpenSsh {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("ssh said:\n{}", self.log());
        }
    }
}
