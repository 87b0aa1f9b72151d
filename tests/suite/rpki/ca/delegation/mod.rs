//! A parent and a child in separate directories, talking over loopback.

mod requests;

use std::fs;

use rustix::process::Signal;
use tempfile::TempDir;

use super::peers::Repository;
use super::{Authority, FIRST, files, succeeded, vrps};
use crate::peers::process::Process;
use crate::support::daemon::VRPD;
use crate::support::faketime;
use crate::support::{wait_for, wait_until};

const A: &str = "AS64600,10.5.0.0/16,16";
const B: &str = "AS64600,10.6.0.0/16,24";
const RESOURCES: &str = "10.5.0.0/16 10.6.0.0/16 AS64600";

/// A running `vrpd ca serve`.
struct Server {
    process: Process,
    port: u16,
}

impl Server {
    fn start(authority: &Authority) -> Server {
        Server::at(authority, 0, &[])
    }

    fn at(authority: &Authority, port: u16, wrapper: &[&str]) -> Server {
        let mut process = Process::new("vrpd");
        let line = format!("{VRPD} ca serve --listen localhost:{port} --dir");
        process.spawn(
            process
                .command("env")
                .args(wrapper)
                .args(line.split_whitespace())
                .arg(authority.path("")),
        );
        let port = wait_for("the server", || {
            process.assert_running();
            let log = fs::read_to_string(process.path("stderr")).unwrap();
            log.split_once("listening on 127.0.0.1:")?.1.split_once('\n')?.0.parse().ok()
        });
        Server { process, port }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/", self.port)
    }
}

impl Authority {
    fn delegated(name: &str) -> Authority {
        let holder = Authority { dir: TempDir::with_prefix("vrpd").unwrap(), rsync: String::new() };
        holder.run(&format!("init {name} --delegated"));
        holder
    }

    /// With resources as a child, and without as a publisher.
    fn join(&self, other: &Authority, resources: &str, url: &str) {
        let role = if resources.is_empty() { "repository" } else { "parent" };
        fs::write(other.path("request"), self.run(&format!("request {role}"))).unwrap();
        fs::write(
            self.path("response"),
            other.run(format!("admit --url {url} request {resources}").trim()),
        )
        .unwrap();
        let trust = if url.starts_with("https") {
            format!(" --ca-file {}", other.path("web/ca.pem").display())
        } else {
            String::new()
        };
        self.run(&format!("join response{trust}"));
    }

    /// A holder named `isp` with the ROAs `A` and `B`, which it has published.
    fn child(&self, url: &str) -> Authority {
        let child = Authority::delegated("isp");
        child.join(self, "", url);
        child.join(self, RESOURCES, url);
        child.run("roa add isp AS64600 10.5.0.0/16 10.6.0.0/16-24");
        child.run("publish");
        child
    }

    fn table(&self) -> Vec<String> {
        vrps(&self.validate(&[], "csv"))
    }

    /// What it says on standard error.
    fn publish_with(&self, code: i32) -> String {
        let output = self.vrpd(&[], "ca publish");
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    fn keys(&self, ca: &str) -> Vec<String> {
        self.run(&format!("show {ca}"))
            .lines()
            .filter_map(|line| Some(line.strip_prefix("key")?.trim().to_owned()))
            .collect()
    }
}

#[test]
fn as_root_three_validators_agree_from_issuing_to_revocation() {
    let repository = Repository::new();
    let parent = &repository.authority;
    let mut server = Server::at(parent, repository.service_port, &[]);
    let agree = |expected: &[&str]| {
        let fetched = vrps(&succeeded(parent.vrpd(&[], super::peers::VALIDATE)));
        assert_eq!(
            [parent.table(), fetched, repository.fort(), repository.rpki_client()],
            [expected; 4]
        );
    };
    let child = parent.child(&repository.service_url);
    agree(&[FIRST, A, B]);

    parent.run("reissue isp 10.5.0.0/16 AS64600");
    parent.run("publish");
    assert_eq!(vrps(&succeeded(parent.vrpd(&[], super::peers::VALIDATE))), [FIRST, A]);
    assert!(child.publish_with(0).contains("roa AS64600 10.6.0.0/16-24 is withheld"));
    assert!(child.run("show isp").contains("withheld"));
    agree(&[FIRST, A]);
    child.join(parent, RESOURCES, &repository.service_url);
    assert_eq!(child.publish_with(0), "");

    let old = child.keys("isp");
    child.run("roll isp --staging 0s");
    for key_count in [2, 2, 1] {
        child.run("publish");
        assert_eq!(child.keys("isp").len(), key_count);
        agree(&[FIRST, A, B]);
    }
    assert_ne!(child.keys("isp"), old);
    assert!(files(&parent.point("")).iter().all(|path| !path.to_str().unwrap().contains(&old[0])));

    // It dies as it is about to write each file of a request in turn.
    for step in 1..=7 {
        let (verb, before, after) = if step % 2 == 1 { ("revoke", 3, 2) } else { ("add", 2, 3) };
        child.run(&format!("roa {verb} isp AS64600 10.6.0.0/16-24"));
        drop(server);
        let inject = format!("inject=/^rename:signal=KILL:when={step}");
        server = Server::at(parent, repository.service_port, &[]);
        // It is attached after the start, which writes the same files.
        let mut strace = Process::new("strace");
        let pid = server.process.id().to_string();
        strace.spawn(strace.command("strace").args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            &inject,
            "-p",
            &pid,
        ]));
        wait_until("strace", || {
            fs::read_to_string(strace.path("stderr")).unwrap().contains("attached")
        });
        child.publish_with(1);
        wait_until("the server's end", || server.process.succeeded().is_some());
        server = Server::at(parent, repository.service_port, &[]);
        let table = parent.table();
        assert_eq!(table, [FIRST, A, B][..if step <= 4 { before } else { after }], "step {step}");
        assert_eq!(vrps(&succeeded(parent.vrpd(&[], super::peers::VALIDATE))), table);
        child.run("publish");
    }
    agree(&[FIRST, A]);

    parent.run("revoke isp");
    assert_eq!(child.publish_with(0).matches("is withheld").count(), 1);
    agree(&[FIRST]);
    assert!(!parent.point("isp").exists());
}

#[test]
fn a_holder_has_several_parents_and_outlasts_one_that_is_down() {
    let [one, two] = [(); 2].map(|()| Authority::new());
    let [first, second] = [&one, &two].map(Server::start);
    let child = one.child(&first.url());
    child.refuses("roa add isp AS1 10.7.0.0/16", "does not hold");
    child.join(&two, "10.7.0.0/16", &second.url());
    child.run("publish");
    fs::write(
        child.path("other"),
        Authority::new()
            .run(&format!("admit {} 10.8.0.0/16 --url http://a/", two.path("request").display())),
    )
    .unwrap();
    child.refuses("join other --name lab", "another parent is named lab");
    child.run("issue site 10.5.1.0/24 10.7.1.0/24");
    child.run("roa add site AS1 10.5.1.0/24 10.7.1.0/24");
    child.run("publish");
    let (of_one, of_two) = ("AS1,10.5.1.0/24,24", "AS1,10.7.1.0/24,24");
    assert_eq!(one.table(), [of_one, FIRST, A, B]);
    // The two trees name the same host, so one mirror holds both.
    let trees =
        [&one, &two].map(|own| format!("cp -rL {} mirror;", own.path("public/rsync/.").display()));
    let script = trees.concat();
    crate::support::run(
        std::process::Command::new("sh").args(["-c", &script]).current_dir(child.path("")),
        "coreutils",
    );
    let validate =
        format!("validate --tal {} --mirror mirror --format csv", two.path("lab.tal").display());
    assert_eq!(vrps(&succeeded(child.vrpd(&[], &validate))), [of_two, FIRST]);

    second.process.signal(Signal::KILL);
    child.run("roa revoke isp AS64600 10.5.0.0/16");
    assert!(child.publish_with(1).contains("parent lab-2"));
    assert_eq!(one.table(), [of_one, FIRST, B]);
    child.run("leave lab-2");
    assert!(child.publish_with(0).contains("site: roa AS1 10.7.1.0/24 is withheld"));
    assert_eq!(one.table(), [of_one, FIRST, B]);
}

#[test]
fn a_parent_rolls_its_key_above_a_child_with_a_child() {
    let top = Authority::new();
    let server = Server::start(&top);
    let middle = Authority::delegated("isp");
    middle.join(&top, "", &server.url());
    middle.join(&top, "10.2.0.0/16 --parent pop", &server.url());
    middle.run("publish");
    let middle_server = Server::start(&middle);
    let bottom = Authority::delegated("shop");
    bottom.join(&top, "", &server.url());
    bottom.join(&middle, "10.2.1.0/24", &middle_server.url());
    bottom.run("roa add shop AS1 10.2.1.0/24");
    bottom.run("publish");
    let expected = ["AS1,10.2.1.0/24,24", FIRST];
    assert_eq!(top.table(), expected);
    top.refuses("roll lab", "trust anchor");
    top.refuses("reissue pop 10.1.0.0/16", "for its child isp");

    let old = top.keys("pop");
    top.run("roll pop");
    assert_eq!([top.publish(), top.publish()], [expected; 2]);
    assert!(top.run("show pop").contains("this new key takes over at the first publication from"));
    top.run("roll pop --staging 1s");
    wait_until("the server to finish the rollover", || {
        assert_eq!(top.table(), expected);
        !top.keys("pop").contains(&old[0])
    });
    middle.run("publish");
    assert_eq!(top.table(), expected);

    // Its own repository is down, so the middle CA must not certify a new key.
    drop(server);
    bottom.run("roll shop --staging 0s");
    assert!(bottom.publish_with(1).contains("1104"));
    assert!(bottom.run("show shop").contains("certificate  -"));
}

#[test]
fn a_backup_and_a_wrong_clock_cost_no_vrp() {
    let parent = Authority::new();
    let server = Server::start(&parent);
    let child = parent.child(&server.url());
    let copy = |from, to| {
        crate::support::run(
            std::process::Command::new("cp").args(["-aT", from, to]).current_dir(&child.dir),
            "coreutils",
        )
    };
    copy("private", "backup");
    child.run("roll isp --staging 0s");
    (0..3).for_each(|_| _ = child.run("publish"));
    copy("backup", "private");
    // The key that works is revoked only once the restored one has been published again.
    for keys in ["2 keys", "1 key"] {
        child.run("publish");
        assert!(parent.run("list").contains(keys));
        let found = parent.vrpd(&[], "validate --tal lab.tal --mirror public/rsync --format csv");
        assert_eq!(vrps(&succeeded(found)), [FIRST, A, B]);
    }

    assert!(!child.vrpd(&faketime::clock("+3d"), "ca publish").status.success());
    child.refuses("serve --listen localhost:0", "--new-session");
    assert_eq!(parent.table(), [FIRST, A, B]);
    child.run("publish --new-session");
    assert_eq!(parent.table(), [FIRST, A, B]);

    drop(server);
    fs::remove_dir_all(parent.path("public")).unwrap();
    let _server = Server::start(&parent);
    assert_eq!(parent.table(), [FIRST, A, B]);
}

#[test]
fn the_server_renews_manifests_and_publishes_changes_by_itself() {
    let authority = Authority::new();
    let later = faketime::clock("+3d");
    let before = authority.crl("pop").next_update();
    let _server = Server::at(&authority, 0, &later);
    wait_until("a new CRL", || authority.crl("pop").next_update() > before);
    authority.run("roa add pop AS1 10.2.0.0/16");
    wait_until("the ROA", || vrps(&authority.validate(&later, "csv")).len() == 2);
}

/// The fixture's keys protect nothing. Never write it anew: a new format gets one more.
#[test]
fn a_parent_and_a_child_of_format_2_finish_their_rollover() {
    let [parent, child] = ["parent", "child"].map(|name| {
        let own = Authority { dir: TempDir::new().unwrap(), rsync: "rpki.example".into() };
        let fixture = format!("{}/tests/fixtures/ca-2/{name}/private", env!("CARGO_MANIFEST_DIR"));
        let mut copy = std::process::Command::new("sh");
        crate::support::run(
            copy.args(["-c", "cp -R \"$0\" . && chmod 700 private", &fixture])
                .current_dir(&own.dir),
            "coreutils",
        );
        own
    });
    // An offset gives all processes the same clock.
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let clock = |day: i64| faketime::clock(&format!("{:+}", 1_797_900_000 + day * 86_400 - now));
    for (day, key_count) in [(0, 2), (2, 1)] {
        succeeded(parent.vrpd(&clock(day), "ca publish"));
        let server = Server::at(&parent, 0, &clock(day));
        let state = fs::read_to_string(child.path("private/state.json")).unwrap();
        let port = state.split("127.0.0.1:").nth(1).unwrap().split('/').next().unwrap();
        fs::write(
            child.path("private/state.json"),
            state.replace(&format!(":{port}/"), &format!(":{}/", server.port)),
        )
        .unwrap();
        succeeded(child.vrpd(&clock(day), "ca publish"));
        assert_eq!(vrps(&parent.validate(&clock(day), "csv")), [FIRST, A]);
        assert_eq!(child.keys("isp").len(), key_count);
    }
}
