use std::io::Read;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::thread;

use super::*;

/// An rsyncd, started for each connection as inetd would.
struct Server {
    dir: TempDir,
    module: String,
}

impl Server {
    fn new() -> Server {
        let (dir, listener) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (config, root) = (dir.path().join("rsyncd.conf"), dir.path().display());
        let user = if rustix::process::geteuid().is_root() { "uid = 0\ngid = 0\n" } else { "" };
        let settings =
            format!("{user}use chroot = no\nreverse lookup = no\nlog file = {root}/log\n");
        fs::write(&config, format!("{settings}[repo]\npath = {root}/repo\n")).unwrap();
        fs::create_dir_all(dir.path().join("repo/ca")).unwrap();
        let module = format!("rsync://{}/repo/", listener.local_addr().unwrap());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mut rsyncd = Command::new("rsync");
                rsyncd
                    .arg("--daemon")
                    .arg(format!("--config={}", config.display()))
                    .stdin(OwnedFd::from(stream));
                rsyncd.status().expect("the package rsync");
            }
        });
        Server { dir, module }
    }

    fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join("repo").join(file)
    }

    fn write(&self, file: &str, content: &str) {
        fs::write(self.path(file), content).unwrap();
    }

    fn repository(&self) -> Repository {
        Repository::Rsync(self.module.clone())
    }
}

#[test]
fn a_module_is_copied_with_its_changes_and_deletions() {
    let (rig, server) = (Rig::new(), Server::new());
    let files = ["ta.cer", "ca/a.roa", "ca/b.roa"];
    files.iter().for_each(|file| server.write(file, "old"));
    assert_eq!(rig.read(&server.repository(), &server.module, &files), ["old"; 3]);
    server.write("ca/a.roa", "newer");
    fs::remove_file(server.path("ca/b.roa")).unwrap();
    assert_eq!(rig.read(&server.repository(), &server.module, &files), ["old", "newer", "-"]);
    let anchor = format!("{}ta.cer", server.module).parse().unwrap();
    assert_eq!(rig.fetch().trust_anchor(&anchor).unwrap(), "old");
}

#[test]
fn links_junk_and_oversized_files_stay_behind() {
    let (rig, server) =
        (Rig { tighten: |fetch| fetch.bounds.object_bytes = 4, ..Rig::new() }, Server::new());
    server.write("a.roa", "four");
    server.write("large.roa", "five!");
    server.write("script.sh", "exit");
    server.write("new.xyz", "new");
    symlink("a.roa", server.path("link.roa")).unwrap();
    symlink(rig.dir.path(), server.path("outside")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, server.path("pipe.roa"), rustix::fs::Mode::RUSR).unwrap();
    assert_eq!(rig.read(&server.repository(), &server.module, &["a.roa"]), ["four"]);
    let copied = fs::read_dir(rig.dir_of(&server.repository())).unwrap();
    let mut copied: Vec<_> = copied.map(|entry| entry.unwrap().file_name()).collect();
    copied.sort();
    assert_eq!(copied, ["a.roa", "ca", "new.xyz"]);
}

#[test]
fn a_module_that_is_too_large_is_not_kept() {
    let (rig, server) =
        (Rig { tighten: |fetch| fetch.bounds.repository_objects = 2, ..Rig::new() }, Server::new());
    ["a.roa", "b.roa"].iter().for_each(|file| server.write(file, "a"));
    rig.assert_fails(&server.repository(), "more than 2 objects");
    assert!(!rig.dir_of(&server.repository()).exists());
}

#[test]
fn no_uri_becomes_an_option_or_a_pattern() {
    let (rig, server) = (Rig::new(), Server::new());
    for module in ["--version", "-e", "re*", "$(id)", "a;b"] {
        rig.assert_fails(
            &Repository::Rsync(server.module.replace("repo", module)),
            "a pattern or an option",
        );
    }
    assert!(!server.dir.path().join("log").exists());
    rig.assert_fails(&Repository::Rsync(server.module.replace("repo", "other")), "Unknown module");
}

#[test]
fn a_stalled_rsync_is_ended() {
    let rig = Rig { tighten: |fetch| fetch.timeout = Duration::from_secs(2), ..Rig::new() };
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let module = format!("rsync://{}/repo/", listener.local_addr().unwrap());
    rig.assert_fails(&Repository::Rsync(module), "longer than timeout");
    let (mut stream, _) = listener.accept().unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    stream.read_to_end(&mut Vec::new()).expect("rsync's end of the connection is closed");
}
