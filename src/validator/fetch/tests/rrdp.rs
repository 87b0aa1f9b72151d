use std::io::Write;

use base64::prelude::*;
use flate2::write::GzEncoder;
use rpki::rrdp::Hash;

use super::web::Reply;
use super::*;

const BASE: &str = "rsync://rpki.example/repo/";
const FILES: [&str; 3] = ["a.roa", "b.roa", "c.roa"];
const NOTIFICATION: &str = "/notification.xml";

/// An RRDP server that publishes whatever it is told to.
struct Server {
    web: Web,
    session: u8,
    serial: u64,
    snapshot: String,
    deltas: Vec<String>,
}

fn hash(content: &str) -> Hash {
    Hash::from_data(content.as_bytes())
}

fn publish(file: &str, content: &str) -> String {
    format!("<publish uri='{BASE}{file}'>{}</publish>", BASE64_STANDARD.encode(content))
}

fn replace(file: &str, old: &str, new: &str) -> String {
    publish(file, new).replace("'>", &format!("' hash='{}'>", hash(old)))
}

fn withdraw(file: &str, old: &str) -> String {
    format!("<withdraw uri='{BASE}{file}' hash='{}'/>", hash(old))
}

impl Server {
    /// At serial 1, `a.roa` holds "a" and `b.roa` holds "b".
    fn new(rig: &Rig) -> Server {
        let mut server = Server {
            web: rig.web(),
            session: 1,
            serial: 1,
            snapshot: String::new(),
            deltas: vec![],
        };
        server.set_snapshot(&(publish("a.roa", "a") + &publish("b.roa", "b")));
        server
    }

    fn document(&self, kind: &str, elements: &str) -> String {
        let (session, serial) =
            (format!("00000000-0000-4000-8000-{:012}", self.session), self.serial);
        let head =
            format!("xmlns='http://www.ripe.net/rpki/rrdp' version='1' session_id='{session}'");
        format!("<{kind} {head} serial='{serial}'>{elements}</{kind}>")
    }

    /// Gives the attributes that name it.
    fn put(&self, path: &str, xml: &str) -> String {
        self.web.set(path, Reply::ok(xml));
        format!("uri='{}' hash='{}'", self.web.url(path), hash(xml))
    }

    fn set_snapshot(&mut self, elements: &str) {
        self.set_snapshot_xml(&self.document("snapshot", elements));
    }

    fn set_snapshot_xml(&mut self, xml: &str) {
        self.snapshot = format!("<snapshot {}/>", self.put("/snapshot", xml));
        self.announce();
    }

    fn add_delta(&mut self, elements: &str) {
        self.serial += 1;
        let named = self.put(&format!("/delta{}", self.serial), &self.document("delta", elements));
        self.deltas.push(format!("<delta serial='{}' {named}/>", self.serial));
        self.announce();
    }

    fn notification(&self) -> String {
        self.document("notification", &(self.snapshot.clone() + &self.deltas.concat()))
    }

    fn announce(&self) {
        let xml = self.notification();
        self.web.set(NOTIFICATION, Reply::ok(&*xml).with("ETag", &format!("\"{}\"", hash(&xml))));
    }

    /// The three files after an update, and what that asked for after the notification.
    #[track_caller]
    fn follow(&self, rig: &Rig) -> (String, Vec<String>) {
        let known = self.web.served().len();
        (rig.read(&rrdp_at(&self.web), BASE, &FILES).join(" "), asked(&self.web, known + 1))
    }

    #[track_caller]
    fn expect(&self, rig: &Rig, files: &str, requests: &[&str]) {
        assert_eq!(
            self.follow(rig),
            (files.into(), requests.iter().map(|&path| path.into()).collect())
        );
    }
}

#[test]
fn a_copy_starts_with_the_snapshot_and_goes_on_by_deltas() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    server.expect(&rig, "a b -", &["/snapshot"]);
    server.expect(&rig, "a b -", &[]);
    assert_eq!(server.web.served().last().unwrap().1, 304);
    server.add_delta(&(replace("a.roa", "a", "A") + &publish("c.roa", "c")));
    server.add_delta(&(withdraw("b.roa", "b") + &replace("c.roa", "c", "C")));
    server.deltas.reverse();
    server.announce();
    server.expect(&rig, "A - C", &["/delta2", "/delta3"]);
}

#[test]
fn whatever_is_wrong_with_the_deltas_leads_to_the_snapshot() {
    type Fault = fn(&mut Server);
    let faults: [(&str, Fault); 9] = [
        ("a new session", |server| server.session = 2),
        ("a gap", |server| {
            server.serial += 1;
            server.add_delta("");
        }),
        ("too many", |server| (0..101).for_each(|_| server.add_delta(""))),
        ("another hash", |server| {
            server.add_delta("");
            server.put("/delta3", &server.document("delta", &publish("c.roa", "x")));
        }),
        ("a rewritten past", |server| {
            server.serial = 1;
            server.deltas = vec![];
            server.add_delta(&withdraw("a.roa", "a"));
            server.add_delta("");
        }),
        ("a missing file", |server| {
            server.add_delta("");
            server.web.set("/delta3", Reply::new(404, ""));
        }),
        ("a wrong withdrawal", |server| server.add_delta(&withdraw("a.roa", "x"))),
        ("a wrong replacement", |server| server.add_delta(&replace("c.roa", "c", "x"))),
        ("a second publication", |server| server.add_delta(&publish("a.roa", "x"))),
    ];
    for (name, fault) in faults {
        let rig = Rig::new();
        let mut server = Server::new(&rig);
        server.follow(&rig);
        server.add_delta(&withdraw("b.roa", "b"));
        server.expect(&rig, "a - -", &["/delta2"]);
        fault(&mut server);
        server.set_snapshot(&publish("b.roa", "new"));
        let (files, requests) = server.follow(&rig);
        assert_eq!((&*files, &**requests.last().expect(name)), ("- new -", "/snapshot"), "{name}");
    }
}

#[test]
fn a_failed_update_leaves_the_copy_as_it_was() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    server.follow(&rig);
    server.add_delta(&replace("a.roa", "a", "x"));
    server.add_delta(&withdraw("c.roa", "c"));
    rig.assert_fails(&rrdp_at(&server.web), "its session or serial is not the one");
    server.put("/snapshot", &server.document("snapshot", ""));
    rig.assert_fails(&rrdp_at(&server.web), "its hash is not the one");
    server.serial = 1;
    server.deltas = vec![];
    server.add_delta(&publish("c.roa", "c"));
    server.expect(&rig, "a b c", &["/delta2"]);
}

#[test]
fn a_repository_keeps_to_its_origin() {
    let rig = Rig::new();
    let (mut server, other) = (Server::new(&rig), Server::new(&rig));
    let (repository, cause) = (rrdp_at(&server.web), "is not the origin of the notification file");
    server.web.set("/snapshot", Reply::redirect(302, &other.web.url("/snapshot")));
    rig.assert_fails(&repository, cause);
    server.snapshot.clone_from(&other.snapshot);
    server.announce();
    rig.assert_fails(&repository, cause);
    server.web.set(NOTIFICATION, Reply::redirect(301, &other.web.url(NOTIFICATION)));
    rig.assert_fails(&repository, cause);
    assert!(other.web.served().is_empty());
}

#[test]
fn one_repository_cannot_overwrite_the_uris_of_another() {
    let rig = Rig::new();
    let (server, mut other) = (Server::new(&rig), Server::new(&rig));
    other.set_snapshot(&publish("a.roa", "x"));
    server.follow(&rig);
    other.expect(&rig, "x - -", &["/snapshot"]);
    server.expect(&rig, "a b -", &[]);
}

#[test]
fn entities_and_broken_elements_fail_the_repository_and_are_named() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    let with_entity = |definition: &str| {
        let body =
            server.document("snapshot", &format!("<publish uri='{BASE}a.roa'>&e;</publish>"));
        format!("<!DOCTYPE snapshot [<!ENTITY e {definition}>]>{body}")
    };
    let secret = rig.dir.path().join("secret");
    fs::write(&secret, "AAAA").unwrap();
    let mut documents =
        vec![with_entity("'AAAA'"), with_entity(&format!("SYSTEM 'file://{}'", secret.display()))];
    let elements = [
        publish("a.roa", "a").replace("YQ==", "Y*=="),
        publish("a.roa", "a").replace("</publish>", ""),
        publish("a.roa", "a").replace("uri=", "url="),
        withdraw("a.roa", "a"),
    ];
    documents.extend(elements.map(|elements| server.document("snapshot", &elements)));
    for xml in documents {
        server.set_snapshot_xml(&xml);
        println!("{xml}");
        rig.assert_fails(&rrdp_at(&server.web), "its snapshot: element ");
    }
}

#[test]
fn a_bad_uri_costs_one_object() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    let bad = ["../../../a.roa", "with space.roa", "\u{e9}.roa"].map(|file| publish(file, "x"));
    server.set_snapshot(&(bad.concat() + &publish("b.roa", "b")));
    server.expect(&rig, "- b -", &["/snapshot"]);
}

#[test]
fn only_a_serial_that_goes_back_far_costs_a_snapshot() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    server.expect(&rig, "a b -", &["/snapshot"]);
    [publish("c.roa", "c"), String::new(), String::new()]
        .iter()
        .for_each(|delta| server.add_delta(delta));
    server.expect(&rig, "a b c", &["/delta2", "/delta3", "/delta4"]);
    for (files, requests) in [("a b c", &[][..]), ("a b c", &[]), ("a b -", &["/snapshot"])] {
        server.serial -= 1;
        server.deltas.pop();
        server.announce();
        server.expect(&rig, files, requests);
    }
}

#[test]
fn a_serial_that_goes_back_without_a_delta_in_common_costs_a_snapshot() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    server.serial = 10;
    server.set_snapshot(&publish("a.roa", "a"));
    server.expect(&rig, "a - -", &["/snapshot"]);
    server.serial = 9;
    server.set_snapshot(&publish("c.roa", "c"));
    server.expect(&rig, "- - c", &["/snapshot"]);
}

#[test]
fn sizes_are_bounded_after_unpacking() {
    let mut rig = Rig::new();
    let mut server = Server::new(&rig);
    let repository = rrdp_at(&server.web);
    let cases: [(fn(&mut Fetch), _); 3] = [
        (|fetch| fetch.bounds.notification_bytes = 100, "larger than 100 bytes"),
        (|fetch| fetch.bounds.repository_objects = 1, "more than 1 objects"),
        (|fetch| fetch.bounds.repository_bytes = 1, "repository is larger than 1 bytes"),
    ];
    for (tighten, cause) in cases {
        rig.tighten = tighten;
        rig.assert_fails(&repository, cause);
    }

    let padded = server.document("snapshot", &" ".repeat(500_000));
    let mut packed = GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(padded.as_bytes()).unwrap();
    server.set_snapshot_xml(&padded);
    server
        .web
        .set("/snapshot", Reply::ok(packed.finish().unwrap()).with("Content-Encoding", "gzip"));
    rig.tighten = |fetch| fetch.bounds.download_bytes = 100_000;
    rig.assert_fails(&repository, "larger than 100000 bytes");
    rig.tighten = |_| {};
    server.expect(&rig, "- - -", &["/snapshot"]);
}

#[test]
fn an_oversized_object_costs_only_itself() {
    let rig = Rig { tighten: |fetch| fetch.bounds.object_bytes = 4, ..Rig::new() };
    let mut server = Server::new(&rig);
    server.set_snapshot(&(publish("a.roa", "four") + &publish("b.roa", "five!")));
    server.expect(&rig, "four - -", &["/snapshot"]);
    server.add_delta(&replace("b.roa", "five!", "b"));
    server.expect(&rig, "four b -", &["/delta2"]);
}

#[test]
fn a_server_that_drips_or_falls_silent_is_given_up() {
    let mut rig = Rig::new();
    let server = Server::new(&rig);
    let drip =
        |pause| server.web.set(NOTIFICATION, Reply::ok(server.notification()).dripping(pause));
    drip(Duration::from_millis(100));
    rig.tighten = |fetch| fetch.timeout = Duration::from_secs(1);
    rig.assert_fails(&rrdp_at(&server.web), "longer than timeout");
    drip(Duration::from_secs(3600));
    rig.tighten = |fetch| fetch.bounds.silence = Duration::from_secs(1);
    rig.assert_fails(&rrdp_at(&server.web), "fell silent");
}

fn pack(rig: &Rig, server: &Server) -> PathBuf {
    let files =
        fs::read_dir(rig.dir_of(&rrdp_at(&server.web))).unwrap().map(|file| file.unwrap().path());
    let [pack] =
        files.filter(|path| !path.ends_with("index")).collect::<Vec<_>>().try_into().unwrap();
    pack
}

#[test]
fn a_damaged_copy_is_fetched_again() {
    let rig = Rig::new();
    let server = Server::new(&rig);
    server.follow(&rig);
    fs::write(pack(&rig, &server), "xb").unwrap();
    server.expect(&rig, "- b -", &[]);
    server.expect(&rig, "a b -", &["/snapshot"]);
    fs::write(pack(&rig, &server), "a").unwrap();
    server.expect(&rig, "a b -", &["/snapshot"]);
}

#[test]
fn replaced_objects_do_not_pile_up() {
    let rig = Rig::new();
    let mut server = Server::new(&rig);
    server.follow(&rig);
    for pair in ["a", "1", "2", "3", "4", "5", "6"].windows(2) {
        server.add_delta(&replace("a.roa", pair[0], pair[1]));
        server.expect(&rig, &format!("{} b -", pair[1]), &[&format!("/delta{}", server.serial)]);
        assert!(fs::metadata(pack(&rig, &server)).unwrap().len() <= 4);
    }
}

#[test]
fn a_transfer_ends_when_the_cache_is_full_and_the_copy_stays() {
    let rig = Rig { cache_bytes: 100_000, ..Rig::new() };
    let mut server = Server::new(&rig);
    server.expect(&rig, "a b -", &["/snapshot"]);
    let large = publish("c.roa", &"c".repeat(100_000));
    server.add_delta(&large);
    server.set_snapshot(&large);
    rig.assert_fails(&rrdp_at(&server.web), "larger than cache-size");
    assert_eq!(fs::metadata(pack(&rig, &server)).unwrap().len(), 2);
}
