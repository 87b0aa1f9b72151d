//! vrpd beside FORT and rpki-client, on RRDP files that each depart from RFC 8182 in one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use rpki::rrdp::Hash;

use super::differential::documented;
use crate::peers::process::Process;
use crate::support::certs::Authority;
use crate::support::daemon::VRPD;
use crate::support::run;
use crate::support::tree::Ca;
use crate::support::web::{Reply, Web};

/// Each keeps its cache between two runs. rpki-client takes its authorities from one fixed file, so
/// ours is mounted over that. Nothing answers rsync.
const VALIDATE: &str = "
    mount --bind ../web/ca.pem /etc/ssl/certs/ca-certificates.crt; mkdir -p -m 777 client out
    : > fort.csv; rm -f out/csv
    $1 --mode=standalone --tal=ta.tal --local-repository=fort --output.roa=fort.csv --http.ca-path=../web \\
        --rsync.enabled=false --rrdp.retry.count=0 --http.retry.count=0
    $2 -c -e false -t ta.tal -d client out; touch out/csv
    $0 validate --tal ta.tal --cache vrpd --ca-file ../web/ca.pem --allow-local-hosts --format csv \\
        > vrpd.csv 2> vrpd.log; true";
const SESSION: &str = "9df4b597-af9e-4dca-bdda-719cce2c4e28";

/// A name, a text in the file, and what takes its place.
type Case = (&'static str, &'static str, &'static str);

const IN_ANY_FILE: &[Case] = &[
    ("plain", "", ""),
    ("XML declaration", "", "<?xml version='1.0' encoding='US-ASCII'?>\n"),
    ("byte order mark", "", "\u{feff}"),
    ("comment", "\n", "<!-- a comment -->"),
    ("processing instruction", "\n", "<?note a?>"),
    ("document type", "", "<!DOCTYPE a>"),
    ("text between elements", "\n", "text"),
    ("unknown element", "\n", "<unknown/>"),
    ("unknown attribute", " version", " note='a' version"),
    ("version 2", "version='1'", "version='2'"),
    ("no version", "version='1'", ""),
    ("another namespace", "rpki/rrdp", "rpki/other"),
    ("no namespace", "xmlns='http://www.ripe.net/rpki/rrdp'", ""),
    ("another session", "9df4b597", "00000000"),
    ("session in capitals", "9df4b597", "9DF4B597"),
    ("another serial", "serial='", "serial='7"),
    ("serial with a leading zero", "serial='", "serial='0"),
    ("cut short", "\t</", "</x"),
];
const IN_NOTIFICATION: &[Case] = &[
    (
        "wrong hash",
        "hash='",
        "hash='0000000000000000000000000000000000000000000000000000000000000000' old='",
    ),
    ("no snapshot", "<snapshot", "<delta serial='1'"),
    ("snapshot by plain HTTP", "uri='https", "uri='http"),
];
const IN_CHANGES: &[Case] = &[
    ("object with an unknown attribute", "<publish ", "<publish note='a' "),
    ("Base64 in lines", ">MII", ">\n M\nII"),
    ("Base64 with a character reference", ">MII", ">&#77;II"),
    ("Base64 partly in CDATA", ">MII", "><![CDATA[MII]]>"),
    ("Base64 with a comment", ">MII", ">M<!-- a -->II"),
    ("bad Base64 in another object", "\n", "<publish uri='rsync://PLACE/x.roa'>!!</publish>"),
    ("empty object", "\n", "<publish uri='rsync://PLACE/x.roa'/>"),
    ("object at a bad URI", "\n", "<publish uri='rsync://PLACE/../x.roa'>AAAA</publish>"),
    ("object at an HTTPS URI", "\n", "<publish uri='https://PLACE/x.roa'>AAAA</publish>"),
    (
        "object twice",
        "\n",
        "<publish uri='rsync://PLACE/x.roa'>AAAA</publish><publish uri='rsync://PLACE/x.roa'>AAAA</publish>",
    ),
];

/// One server, whose file of the kind `faulty` has the deviation `case`.
struct Server {
    web: Web,
    faulty: &'static str,
    case: Case,
}

impl Server {
    /// Gives the attributes that name the file.
    fn serve(&self, kind: &str, serial: u8, elements: &str) -> String {
        let head =
            format!("xmlns='http://www.ripe.net/rpki/rrdp' version='1' session_id='{SESSION}'");
        let mut xml = format!("<{kind} {head} serial='{serial}'>\n{elements}\t</{kind}>");
        if kind == self.faulty {
            let (name, old, new) = self.case;
            assert!(xml.contains(old), "{name}");
            xml =
                xml.replacen(old, &new.replace("PLACE", &format!("{}/repo", self.web.address)), 1);
        }
        self.web.set(&format!("/{kind}.xml"), Reply::ok(&*xml));
        format!(
            "uri='{}' hash='{}'",
            self.web.url(&format!("/{kind}.xml")),
            Hash::from_data(xml.as_bytes())
        )
    }
}

fn publish(files: &BTreeMap<String, Bytes>, old: &BTreeMap<String, Bytes>) -> String {
    let element = |(uri, file)| {
        let hash = old.get(uri).map(|old| format!(" hash='{}'", Hash::from_data(old)));
        format!(
            "<publish uri='{uri}'{}>{}</publish>",
            hash.unwrap_or_default(),
            BASE64_STANDARD.encode(file)
        )
    };
    files.iter().map(element).collect()
}

#[test]
fn as_root_rrdp_files_are_judged_as_both_peers_judge_them() {
    let peer = Process::new("fort-validator and rpki-client");
    let authority = Authority::new("web");
    fs::create_dir(peer.path("web")).unwrap();
    fs::write(peer.path("web/ca.pem"), authority.pem()).unwrap();
    run(peer.command("openssl").args(["rehash", "web"]), "openssl");
    let kinds =
        [("notification", IN_NOTIFICATION), ("snapshot", IN_CHANGES), ("delta", IN_CHANGES)];
    let cases = kinds
        .into_iter()
        .flat_map(|(kind, own)| IN_ANY_FILE.iter().chain(own).map(move |case| (kind, *case)));
    let mut differences = BTreeSet::new();
    for (number, (faulty, case)) in cases.enumerate() {
        let server =
            Server { web: Web::https(authority.issue("127.0.0.1").server(None)), faulty, case };
        let dir = peer.dir().join(number.to_string());
        let validate = || {
            let mut script = peer.command("unshare");
            script.args(["--mount", "sh", "-c", VALIDATE, VRPD]);
            script.args(["fort", "rpki-client"].map(|name| peer.locate(name)));
            run(script.current_dir(&dir), "util-linux");
        };
        let place = format!("{}/repo", server.web.address);
        let mut ta = Ca::new("ta", 0).at(&place, &server.web.url("/notification.xml"));
        server.web.set("/ta.cer", Reply::ok(ta.self_signed()));
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join("ta.tal"), ta.tal(&server.web.url("/ta.cer"))).unwrap();
        let first = ta.issue_manifest();
        ta.roa("a.roa", 64496, "10.1.0.0/16");
        ta.manifest.start += 1;
        let second = ta.issue_manifest();
        let is_delta = faulty == "delta";
        let snapshot = publish(if is_delta { &first } else { &second }, &BTreeMap::new());
        let snapshot = format!("<snapshot {}/>", server.serve("snapshot", 1, &snapshot));
        server.serve("notification", 1, &snapshot);
        validate();
        // The snapshot stays out of date, so only the delta can bring the ROA.
        if is_delta {
            let delta = server.serve("delta", 2, &publish(&second, &first));
            server.serve("notification", 2, &format!("{snapshot}<delta serial='2' {delta}/>"));
            validate();
        }
        let read = |file| fs::read_to_string(dir.join(file)).unwrap();
        let [fort, client, ours] =
            ["fort.csv", "out/csv", "vrpd.csv"].map(|file| read(file).contains("AS64496"));
        // FORT keeps no RRDP state between two runs, so it never reads a delta.
        let fort = if is_delta { client } else { fort };
        let name = format!("RRDP {faulty}: {}", case.0);
        assert!(case.0 != "plain" || (fort && client && ours), "{name}: {fort} {client} {ours}");
        if fort == client && ours != fort {
            println!("{name}: the peers accept it: {fort}; {}", read("vrpd.log"));
            differences.insert(name);
        }
    }
    assert_eq!(differences, documented(|case| case.starts_with("RRDP")));
}
