//! Transfers from servers on loopback, under bounds small enough to reach.

#[allow(dead_code, reason = "the suite uses the rest")]
#[path = "../../../../tests/suite/support/certs.rs"]
mod certs;
mod rrdp;
mod rsync;
mod series;
#[allow(dead_code, reason = "the suite uses the rest")]
#[path = "../../../../tests/suite/support/web.rs"]
mod web;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::time::SystemTime;

use tempfile::TempDir;

use super::*;
use crate::validator::cache::UNUSED_FOR;
use certs::Authority;
use web::Web;

/// A cache, and the authority that it trusts for HTTPS.
struct Rig {
    dir: TempDir,
    authority: Authority,
    tighten: fn(&mut Fetch),
    cache_bytes: u64,
}

impl Rig {
    fn new() -> Rig {
        let rig = Rig {
            dir: TempDir::new().unwrap(),
            authority: Authority::new("web"),
            tighten: |_| {},
            cache_bytes: 1 << 30,
        };
        fs::write(rig.dir.path().join("ca.pem"), rig.authority.pem()).unwrap();
        rig
    }

    fn web(&self) -> Web {
        Web::https(self.authority.issue("127.0.0.1").server(None))
    }

    /// What one run fetches with.
    fn fetch(&self) -> Fetch {
        let settings = Settings {
            allow_local_hosts: true,
            ca_file: Some(self.dir.path().join("ca.pem")),
            timeout: Duration::from_secs(60),
            ..Settings::new(vec![])
        };
        let cache = Cache::unlocked(&self.dir.path().join("cache"), self.cache_bytes);
        let mut fetch = Fetch::new(&settings, Some(Arc::new(cache))).unwrap();
        (self.tighten)(&mut fetch);
        fetch
    }

    fn dir_of(&self, repository: &Repository) -> PathBuf {
        self.fetch().cache().unwrap().repository(repository).unwrap()
    }

    /// Updates the repository, and gives each of `files` as text, or "-".
    #[track_caller]
    fn read(&self, repository: &Repository, base: &str, files: &[&str]) -> Vec<String> {
        let contents = self.fetch().update(repository).unwrap();
        let read = |file| contents.read(&format!("{base}{file}").parse().unwrap());
        let text = |bytes: Bytes| String::from_utf8_lossy(&bytes).into_owned();
        files.iter().map(|file| read(file).map_or("-".into(), text)).collect()
    }

    #[track_caller]
    fn assert_fails(&self, repository: &Repository, cause: &str) {
        assert_cause(self.fetch().update(repository).map(drop), cause);
    }
}

#[track_caller]
fn assert_cause<T: std::fmt::Debug>(outcome: Result<T>, cause: &str) {
    let error = format!("{:#}", outcome.expect_err(cause));
    assert!(error.contains(cause), "{error:?} lacks {cause:?}");
}

fn rrdp_at(web: &Web) -> Repository {
    Repository::Rrdp(web.url("/notification.xml").parse().unwrap())
}

/// The paths asked for since the first `known` requests.
fn asked(web: &Web, known: usize) -> Vec<String> {
    web.served().into_iter().skip(known).map(|(request, _)| request.target).collect()
}

#[test]
fn local_hosts_are_not_asked_unless_allowed() {
    let rig = Rig { tighten: |fetch| fetch.bounds.allow_local_hosts = false, ..Rig::new() };
    let web = rig.web();
    for host in [web.address.to_string(), format!("localhost:{}", web.address.port())] {
        let [https, rsync] = ["https", "rsync"].map(|scheme| format!("{scheme}://{host}/repo/"));
        rig.assert_fails(&Repository::Rrdp(https.parse().unwrap()), "allow-local-hosts");
        rig.assert_fails(&Repository::Rsync(rsync.clone()), "allow-local-hosts");
        for base in [https, rsync] {
            assert_cause(
                rig.fetch().trust_anchor(&(base + "ta.cer").parse().unwrap()),
                "allow-local-hosts",
            );
        }
    }
    assert!(web.served().is_empty());
}

#[test]
fn no_uri_leads_out_of_a_mirror() {
    let dir = TempDir::new().unwrap();
    fs::create_dir_all(dir.path().join("mirror/host")).unwrap();
    fs::write(dir.path().join("secret"), "secret").unwrap();
    let absolute = dir.path().join("secret").display().to_string();
    for place in ["../secret", "host/../../secret", "./../secret", &absolute] {
        assert_cause(files::read(&dir.path().join("mirror"), place, 100), "empty or dot segment");
    }
}

#[test]
fn a_repository_is_deleted_after_a_week_out_of_use() {
    let rig = Rig::new();
    let fetch = rig.fetch();
    let cache = fetch.cache().unwrap();
    let dir = |name: &str| cache.repository(&Repository::Rsync(name.into())).unwrap();
    let [used, recent, old] = ["used", "recent", "old"].map(dir);
    for (dir, days) in [(&used, 8), (&recent, 6), (&old, 8)] {
        fs::create_dir_all(dir).unwrap();
        let then = SystemTime::now() - Duration::from_secs(days * 86_400);
        File::open(dir).unwrap().set_modified(then).unwrap();
    }
    cache.tidy(&[used.clone()].into(), UNUSED_FOR);
    cache.tidy(&HashSet::new(), UNUSED_FOR);
    assert_eq!([used, recent, old].map(|dir| dir.exists()), [true, true, false]);
}
