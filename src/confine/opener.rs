//! Files and names for a confined worker.
//!
//! A Landlock rule is for one inode, and files are replaced by renaming, often in a directory that
//! also holds secrets. So a worker opens nothing itself. It asks its opener, a process that knows
//! the paths of that worker's job and answers with descriptors. A process without an opener asks
//! the system.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};

use crate::sys;
use crate::wire::{Attachment, Incoming, Outgoing};

static OPENER: Mutex<Option<Arc<OwnedFd>>> = Mutex::new(None);

/// What an opener does for its worker.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grants {
    pub paths: Vec<PathBuf>,
    /// Where a path is a directory, its entries with these extensions are granted too.
    pub extensions: Vec<String>,
    /// All that is below this directory, wherever its links lead.
    pub tree: Option<PathBuf>,
    pub resolves_names: bool,
}

/// A worker's question, and the socket for the answer.
#[derive(Serialize, Deserialize)]
pub struct Request(Question, Attachment);

#[derive(Serialize, Deserialize)]
enum Question {
    Open(PathBuf),
    Resolve(String, u16),
    SystemRoots,
}

#[derive(Serialize, Deserialize)]
enum Answer {
    File(Attachment),
    Addresses(Vec<SocketAddr>),
    /// DER in hexadecimal.
    Certificates(Vec<String>),
    /// The system's error number if there is one, and the text.
    Failure(Option<i32>, String),
}

impl Grants {
    fn allows(&self, question: &Question) -> bool {
        let is_listed = |path: &Path| self.paths.iter().any(|own| own == path);
        let is_wanted = |extension: &OsStr| {
            self.extensions.iter().any(|wanted| extension.eq_ignore_ascii_case(wanted))
        };
        match question {
            Question::Open(path) => {
                let is_in_directory = path.parent().is_some_and(is_listed);
                let below = self.tree.as_ref().and_then(|tree| path.strip_prefix(tree).ok());
                let is_in_tree = below.is_some_and(|below| below.iter().all(|part| part != ".."));
                is_listed(path)
                    || is_in_tree
                    || (is_in_directory && path.extension().is_some_and(is_wanted))
            }
            Question::Resolve(..) => self.resolves_names,
            Question::SystemRoots => true,
        }
    }

    /// Answers on a thread of its own, since a disk or a name server may be slow.
    pub fn answer(&self, Request(question, reply): Request) {
        let is_allowed = self.allows(&question);
        let _ = thread::Builder::new().spawn(move || {
            let denied = || io::Error::from_raw_os_error(libc::EACCES);
            let answer = if is_allowed { question.ask_system() } else { Err(denied()) };
            let answer = answer
                .unwrap_or_else(|error| Answer::Failure(error.raw_os_error(), error.to_string()));
            let _ = Outgoing::new(&answer).and_then(|mut message| message.send(&reply.0));
        });
    }
}

impl Question {
    fn ask_system(self) -> io::Result<Answer> {
        Ok(match self {
            Question::Open(path) => Answer::File(OwnedFd::from(sys::open_at_once(&path)?).into()),
            Question::Resolve(host, port) => {
                Answer::Addresses((host, port).to_socket_addrs()?.collect())
            }
            Question::SystemRoots => {
                let roots = rustls_native_certs::load_native_certs().certs;
                Answer::Certificates(roots.iter().map(hex::encode).collect())
            }
        })
    }

    fn ask(self) -> io::Result<Answer> {
        let opener = OPENER.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(socket) = &*opener else {
            drop(opener);
            return self.ask_system();
        };
        let (reply, theirs) = UnixStream::pair()?;
        let sent = Outgoing::new(&Request(self, OwnedFd::from(theirs).into()))?.send(socket);
        drop(opener);
        if sent.is_err() {
            log::error!("a worker has lost its opener, and ends");
            std::process::exit(1);
        }
        match Incoming::default().wait_for(&reply)? {
            Answer::Failure(Some(number), _) => Err(io::Error::from_raw_os_error(number)),
            Answer::Failure(None, text) => Err(io::Error::other(text)),
            answer => Ok(answer),
        }
    }
}

/// From now on, this process asks the opener at the other end of `socket`.
pub fn connect(Attachment(socket): Attachment) {
    *OPENER.lock().unwrap_or_else(PoisonError::into_inner) = Some(socket);
}

/// Opens a file that the configuration names, for reading.
pub fn open(path: &Path) -> io::Result<File> {
    let Answer::File(file) = Question::Open(path.to_owned()).ask()? else {
        return Err(ErrorKind::InvalidData.into());
    };
    Ok(file.into_owned()?.into())
}

/// The entries of a directory that the configuration names.
pub fn list(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in rustix::fs::Dir::new(open(dir)?)? {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        paths.extend((name != "." && name != "..").then(|| dir.join(name)));
    }
    Ok(paths)
}

/// `host` is a name, or an address with or without brackets.
pub fn resolve(host: &str, port: u16, patience: Duration) -> io::Result<Vec<SocketAddr>> {
    let host = host.trim_matches(['[', ']']);
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let question = Question::Resolve(host.to_owned(), port);
    let (sender, answer) = mpsc::channel();
    thread::Builder::new().spawn(move || sender.send(question.ask()).ok())?;
    match answer.recv_timeout(patience).or(Err(ErrorKind::TimedOut))?? {
        Answer::Addresses(addresses) => Ok(addresses),
        _ => Err(ErrorKind::InvalidData.into()),
    }
}

/// The system's CA certificates, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub fn system_roots() -> io::Result<Vec<CertificateDer<'static>>> {
    let Answer::Certificates(roots) = Question::SystemRoots.ask()? else {
        return Err(ErrorKind::InvalidData.into());
    };
    Ok(roots.iter().flat_map(hex::decode).map(CertificateDer::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_granted_paths_are_opened() {
        let grants = Grants {
            paths: vec!["/etc/a/vrps.json".into(), "/etc/slurm".into()],
            extensions: vec!["slurm".into()],
            tree: Some("/mirror".into()),
            resolves_names: false,
        };
        let allows = |path: &str| grants.allows(&Question::Open(path.into()));
        assert!(["/etc/a/vrps.json", "/etc/slurm", "/etc/slurm/b.SLURM"].map(allows) == [true; 3]);
        assert!(allows("/mirror/host/a.roa") && !allows("/mirror/../etc/a/key"));
        for path in ["/etc/a/key", "/etc/a", "/etc/slurm/key", "/etc/slurm/../b.slurm", "b.slurm"] {
            assert!(!allows(path), "{path}");
        }
        assert!(!grants.allows(&Question::Resolve("example.net".into(), 1)));
    }
}
