//! A repository served by rsyncd and nginx with the sample configurations, and read by other
//! validators.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::{Authority, FIRST, succeeded, vrps, without_rejections};
use crate::peers::Cache;
use crate::peers::bird::Bird;
use crate::peers::process::Process;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP, VRPD};
use crate::support::export::{Table, vrp};
use crate::support::faketime;
use crate::support::{certs, run, wait_until};

const RSYNCD: &str = include_str!("../../../../contrib/repository/rsyncd.conf");
const NGINX: &str = include_str!("../../../../contrib/repository/nginx.conf");
pub const VALIDATE: &str =
    "validate --tal lab.tal --cache fetched --allow-local-hosts --ca-file web/ca.pem --format csv";

/// Either server may be stopped, to show that validators use the other.
pub struct Repository {
    rsyncd: Option<Process>,
    nginx: Option<Process>,
    pub authority: Authority,
    /// Where nginx expects `vrpd ca serve`, and where it offers that.
    pub service_port: u16,
    pub service_url: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Protocol {
    Rrdp,
    Rsync,
}

fn listening(mut process: Process, port: u16) -> Option<Process> {
    wait_until("a server to listen", || {
        process.assert_running();
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    Some(process)
}

impl Repository {
    pub fn new() -> Repository {
        // The ports are held while the keys are made.
        let sockets = [0; 3].map(|_| TcpListener::bind("127.0.0.1:0").unwrap());
        let [rsync, https, service_port] =
            [0, 1, 2].map(|at| sockets[at].local_addr().unwrap().port());
        let authority = Authority::at(&format!("localhost:{rsync}"), &format!("localhost:{https}"));
        let root = authority.dir.path().to_str().unwrap();
        let issuer = certs::Authority::new("web");
        let identity = issuer.issue("localhost");
        fs::create_dir(authority.path("web")).unwrap();
        fs::write(authority.path("web/ca.pem"), issuer.pem()).unwrap();
        drop(sockets);

        let mut rsyncd = Process::new("rsync");
        let config =
            RSYNCD.replace("/srv/rpki", root).replace("rpki.example.net", &authority.rsync);
        rsyncd.write(
            "rsyncd.conf",
            &config.replace("port = 873", &format!("port = {rsync}\naddress = 127.0.0.1")),
        );
        let options = ["config", "log-file"].into_iter().zip(["rsyncd.conf", "log"]);
        let options: Vec<_> =
            options.map(|(option, file)| format!("--{option}={}", rsyncd.path(file))).collect();
        rsyncd.spawn(rsyncd.command("rsync").args(["--daemon", "--no-detach"]).args(options));

        let mut nginx = Process::new("nginx");
        nginx.write("cert.pem", &identity.cert);
        nginx.write("key.pem", &identity.key);
        let server = NGINX.replace("/srv/rpki", root).replace("/etc/ssl/rpki/", "");
        let server = server.replace("listen 443", &format!("listen 127.0.0.1:{https}"));
        let server = server.replace(":8181", &format!(":{service_port}"));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path .;"));
        let http =
            format!("types {{ text/xml xml; }} access_log access; {} {server}", temporary.concat());
        nginx.write(
            "nginx.conf",
            &format!("daemon off; pid pid; error_log stderr; events {{}} http {{ {http} }}"),
        );
        nginx.spawn(nginx.command("nginx").args([
            "-e",
            "stderr",
            "-c",
            "nginx.conf",
            "-p",
            &nginx.path(""),
        ]));

        let service_url = format!("https://localhost:{https}/ca/");
        Repository {
            rsyncd: listening(rsyncd, rsync),
            nginx: listening(nginx, https),
            authority,
            service_port,
            service_url,
        }
    }

    fn only(protocol: Protocol) -> Repository {
        let mut repository = Repository::new();
        *(if protocol == Protocol::Rrdp {
            &mut repository.rsyncd
        } else {
            &mut repository.nginx
        }) = None;
        repository
    }

    fn vrpd(&self, protocol: Protocol) -> Vec<String> {
        let output = self.authority.vrpd(&[], VALIDATE);
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        let is_expected =
            |line: &str| protocol == Protocol::Rsync && line.starts_with("rejected https://");
        assert!(
            said.lines().all(|line| !line.starts_with("rejected") || is_expected(line)),
            "{said}"
        );
        vrps(&succeeded(output))
    }

    pub fn fort(&self) -> Vec<String> {
        let peer = Process::new("fort-validator");
        run(Command::new("openssl").arg("rehash").arg(self.authority.path("web")), "openssl");
        let mut fort = peer.command("fort");
        fort.args(["--mode=standalone", "--output.roa=vrps.csv", "--local-repository=cache"]);
        fort.args(["--rsync.retry.count=0", "--rrdp.retry.count=0", "--http.retry.count=0"]);
        fort.arg("--tal")
            .arg(self.authority.path("lab.tal"))
            .arg("--http.ca-path")
            .arg(self.authority.path("web"));
        run(&mut fort, "fort-validator");
        vrps(&fs::read_to_string(peer.path("vrps.csv")).unwrap())
    }

    /// It takes its authorities for HTTPS from one fixed file, so ours is mounted over that, for it
    /// alone.
    pub fn rpki_client(&self) -> Vec<String> {
        let peer = Process::new("rpki-client");
        fs::set_permissions(peer.dir(), PermissionsExt::from_mode(0o777)).unwrap();
        let script = "mount --bind \"$1\" /etc/ssl/certs/ca-certificates.crt && mkdir -m 777 cache && \
                      exec \"$0\" -c -t \"$2\" -d cache .";
        let mut command = peer.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(peer.locate("rpki-client"));
        run(
            command.args(["web/ca.pem", "lab.tal"].map(|name| self.authority.path(name))),
            "rpki-client",
        );
        vrps(&fs::read_to_string(peer.path("csv")).unwrap())
    }
}

fn agrees_with_vrpd(peer: fn(&Repository) -> Vec<String>) {
    for protocol in [Protocol::Rrdp, Protocol::Rsync] {
        let repository = Repository::only(protocol);
        let changes = [
            "issue site 10.2.1.0/24 fd00:1:2::/48 --parent pop",
            "roa add site AS0 10.2.1.0/24",
            "roa add site AS4200000000 fd00:1:2::/48-64",
            "aspa add pop AS64512 AS64513",
            "publish",
        ];
        changes.into_iter().for_each(|args| _ = repository.authority.run(args));
        let mut expected = vec!["AS0,10.2.1.0/24,24", "AS4200000000,fd00:1:2::/48,64", FIRST];
        assert_eq!([repository.vrpd(protocol), peer(&repository)], [&*expected; 2], "{protocol:?}");

        let changes = ["roa revoke site AS0 10.2.1.0/24", "reissue pop", "publish"];
        changes.into_iter().for_each(|args| _ = repository.authority.run(args));
        expected.remove(0);
        assert_eq!([repository.vrpd(protocol), peer(&repository)], [&*expected; 2], "{protocol:?}");
    }
}

#[test]
fn fort_finds_the_same_vrps_by_rrdp_and_by_rsync() {
    agrees_with_vrpd(Repository::fort);
}

#[test]
fn as_root_rpki_client_finds_the_same_vrps_by_rrdp_and_by_rsync() {
    agrees_with_vrpd(Repository::rpki_client);
}

#[test]
fn changes_come_by_delta_then_by_rsync_and_at_last_from_the_cache() {
    let mut repository = Repository::new();
    // A delta is offered only while it is smaller than the snapshot.
    repository.authority.run("roa add pop AS1 10.2.0.0/16");
    repository.authority.run("publish");
    without_rejections(repository.authority.vrpd(&[], VALIDATE));
    repository.authority.run("roa revoke pop AS1 10.2.0.0/16");
    repository.authority.run("publish");
    assert_eq!(repository.vrpd(Protocol::Rrdp), [FIRST]);
    let notification =
        fs::read_to_string(repository.authority.path("public/rrdp/notification.xml")).unwrap();
    let delta = notification.split("<delta").nth(1).unwrap().split("/rrdp/").nth(1).unwrap();
    let log = repository.nginx.as_ref().unwrap().path("access");
    wait_until("the delta in nginx's log", || {
        fs::read_to_string(&log).unwrap().contains(&delta[..60])
    });
    assert_eq!(fs::read_to_string(&log).unwrap().matches("/rrdp/data/").count(), 2);

    repository.nginx = None;
    repository.authority.run("roa add pop AS2 10.2.0.0/16");
    repository.authority.run("publish");
    assert_eq!(repository.vrpd(Protocol::Rsync), ["AS2,10.2.0.0/16,16", FIRST]);
    repository.rsyncd = None;
    assert_eq!(
        vrps(&succeeded(repository.authority.vrpd(&[], VALIDATE))),
        ["AS2,10.2.0.0/16,16", FIRST]
    );
}

#[test]
fn the_sample_configurations_serve_nothing_else_and_take_nothing() {
    let repository = Repository::new();
    let tal = fs::read_to_string(repository.authority.path("lab.tal")).unwrap();
    let [https, rsync] =
        [0, 1].map(|line| tal.lines().nth(line).unwrap().strip_suffix("lab.cer").unwrap());
    let status = |method: &str, path: &str| {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--noproxy",
            "*",
            "--path-as-is",
            "-o",
            "/dev/null",
            "-w",
            "%{http_code}",
        ]);
        curl.args(["-X", method, "--cacert"]).arg(repository.authority.path("web/ca.pem"));
        run(curl.arg(format!("{https}{path}")), "curl")
    };
    let requests = [
        ("GET", "lab.cer"),
        ("PUT", "lab.cer"),
        ("GET", "../private/state.json"),
        ("GET", "data/"),
    ];
    assert_eq!(requests.map(|(method, path)| status(method, path)), ["200", "403", "404", "403"]);
    let upload = Command::new("rsync")
        .arg(repository.authority.path("lab.tal"))
        .arg(rsync)
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&upload.stderr).contains("read only"));
}

#[test]
fn a_local_repository_is_refused_unless_allowed() {
    let repository = Repository::new();
    let output = repository.authority.vrpd(&[], &VALIDATE.replace(" --allow-local-hosts", ""));
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b""[..]));
    assert_eq!(
        String::from_utf8_lossy(&output.stderr).matches("without allow-local-hosts").count(),
        2
    );
    assert_eq!(fs::read(repository.nginx.as_ref().unwrap().path("access")).unwrap(), b"");
}

#[test]
fn revoking_a_roa_withdraws_it_from_bird() {
    let (repository, mut daemon) = (Repository::new(), Daemon::new());
    let authority = &repository.authority;
    authority.run("roa add pop AS64513 fd00:1::/32");
    authority.run("publish");
    let [tal, ca] = ["lab.tal", "web/ca.pem"].map(|name| authority.path(name));
    let source =
        format!("tals = [{tal:?}]\nca-file = {ca:?}\nallow-local-hosts = true\nrefresh = '1s'\n");
    daemon.configure(&format!("{PROMPT_NOTIFY}{TCP}[[source]]\n{source}"));
    daemon.start();
    let serial = daemon.wait_for_table();
    let mut bird = Bird::connect(&Cache::tcp(&daemon));
    bird.wait_for_serial(serial);
    assert_eq!(
        bird.table(),
        Table::from([vrp("10.1.0.0/16", 24, 64512), vrp("fd00:1::/32", 32, 64513)])
    );

    authority.run("roa revoke pop AS64512 10.1.0.0/16-24");
    authority.run("publish");
    bird.wait_for_serial(serial.wrapping_add(1));
    assert_eq!(
        (bird.table(), bird.received()),
        (Table::from([vrp("fd00:1::/32", 32, 64513)]), (2, 1))
    );
}

#[test]
fn what_is_published_during_a_run_is_not_premature() {
    let repository = Repository::only(Protocol::Rsync);
    let authority = &repository.authority;
    // Each rsync waits for a publication that is dated now, and not set back.
    let publish = format!("{} {VRPD} ca publish", faketime::clock("+300").join(" "));
    fs::create_dir(authority.path("bin")).unwrap();
    fs::write(
        authority.path("bin/rsync"),
        format!("#!/bin/sh\nPATH=${{PATH#*:}}\nsleep 1\n{publish}\nexec rsync \"$@\"\n"),
    )
    .unwrap();
    fs::set_permissions(authority.path("bin/rsync"), PermissionsExt::from_mode(0o755)).unwrap();
    let path =
        format!("PATH={}:{}", authority.path("bin").display(), std::env::var("PATH").unwrap());
    assert_eq!(vrps(&succeeded(authority.vrpd(&["env", &path], VALIDATE))), [FIRST]);
    assert!(authority.run("list").contains("published serial 3"));
}
