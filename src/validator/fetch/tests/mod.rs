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

use tempfile::TempDir;

use super::*;
use crate::validator::Limits;
use certs::Authority;
use web::Web;

/// A cache, and the authority that it trusts for HTTPS.
struct Rig {
    dir: TempDir,
    authority: Authority,
    tighten: fn(&mut Fetch),
}

impl Rig {
    fn new() -> Rig {
        let rig =
            Rig { dir: TempDir::new().unwrap(), authority: Authority::new("web"), tighten: |_| {} };
        fs::write(rig.dir.path().join("ca.pem"), rig.authority.pem()).unwrap();
        rig
    }

    fn web(&self) -> Web {
        Web::https(self.authority.issue("127.0.0.1").server(None))
    }

    /// What one run fetches with.
    fn fetch(&self) -> Fetch {
        let settings = Settings {
            tals: vec![],
            cache: Some(self.dir.path().join("cache")),
            mirror: None,
            at: None,
            allow_local_hosts: true,
            skip: vec![],
            ca_file: Some(self.dir.path().join("ca.pem")),
            timeout: Duration::from_secs(60),
            limits: Limits::default(),
        };
        let mut fetch = Fetch::new(&settings, Instant::now() + settings.limits.fetch_time).unwrap();
        (self.tighten)(&mut fetch);
        fetch
    }

    /// Updates the repository, and gives each of `files` as text, or "-".
    #[track_caller]
    fn read(&self, repository: &Repository, base: &str, files: &[&str]) -> Vec<String> {
        let fetch = self.fetch();
        fetch.update(repository).unwrap();
        let read = |file| fetch.read(repository, &format!("{base}{file}").parse().unwrap());
        let text = |bytes: Bytes| String::from_utf8_lossy(&bytes).into_owned();
        files.iter().map(|file| read(file).map_or("-".into(), text)).collect()
    }

    #[track_caller]
    fn assert_fails(&self, repository: &Repository, cause: &str) {
        assert_cause(self.fetch().update(repository), cause);
    }
}

#[track_caller]
fn assert_cause<T: fmt::Debug>(outcome: Result<T>, cause: &str) {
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
fn nothing_starts_after_the_end_of_the_run() {
    let rig = Rig { tighten: |fetch| fetch.deadline = Instant::now(), ..Rig::new() };
    let web = rig.web();
    rig.assert_fails(&rrdp_at(&web), "no time left");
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
    let [used, recent, old] = ["used", "recent", "old"].map(|name| Repository::Rsync(name.into()));
    for (repository, days) in [(&used, 8), (&recent, 6), (&old, 8)] {
        fs::create_dir_all(fetch.dir(repository)).unwrap();
        let then = SystemTime::now() - Duration::from_secs(days * 86_400);
        File::open(fetch.dir(repository)).unwrap().set_modified(then).unwrap();
    }
    fetch.clean(&[&used].into());
    rig.fetch().clean(&HashSet::new());
    assert_eq!(
        [used, recent, old].map(|repository| fetch.dir(&repository).exists()),
        [true, true, false]
    );
}
