//! What `vrpd check` finds, and how it says it.

use serde_json::Value;

use super::{says, shell};
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, SOURCE, TCP};
use crate::support::export::sample;
use crate::support::ssh::Key;

#[test]
fn what_works_but_is_likely_a_mistake_is_a_warning() {
    let mut dir = Daemon::new();
    dir.write_export(&sample());
    let identity = Authority::new("ca").issue_expired("cache.example");
    dir.write("tls.pem", identity.cert + &identity.key);
    let key = Key::generate(dir.path("router")).public();
    let router = |name| {
        format!(
            "[[router]]\nname = '{name}'\naddresses = ['10.0.0.1']\nkeys = ['{}']\n",
            key.trim()
        )
    };
    dir.configure(&format!(
        "user = 'nobody'\n{SOURCE}[[source]]\nfrom = 'https://127.0.0.1:1/a.json'\n[[listen]]\ntransport = 'tls'\n\
         address = '192.0.2.77:324'\ncertificate = 'tls.pem'\nallow = ['192.0.2.0/24']\n{}{}",
        router("a"),
        router("b")
    ));
    let json =
        shell(&dir, "chmod 644 tls.pem; chmod 600 export.json; vrpd check -c vrpd.toml --json", 0);
    let found: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(found["ok"], true);
    for part in [
        "tls.pem expired at 2001-01-01",
        &format!("nobody cannot read {}", dir.path("export.json").display()),
        "everyone can read the secret in",
        "lacks the address 192.0.2.77",
        "a and b share the key SHA256:",
        "a and b share the address 10.0.0.1/32",
        "outside every listener's allow",
    ] {
        assert!(found["warnings"].to_string().contains(part), "{part}: {json}");
    }
    assert!(found["notes"].to_string().contains("is not read without --fetch"));
}

#[test]
fn a_copy_or_a_part_can_be_checked_for_its_syntax() {
    let dir = Daemon::new();
    let check = |text: &str, code, part| {
        dir.write("copy", text);
        says(&dir, "vrpd check --syntax-only -c - <copy", code, &[part]);
    };
    check(
        &format!("{SOURCE}{}authorized-keys = 'elsewhere'", TCP.replace("tcp", "ssh")),
        0,
        "the syntax is right\n",
    );
    check(TCP, 0, "only a part");
    check("[rtr]\nretry = '9h'", 1, "retry is 9h");
    says(&dir, "vrpd check --json -c nothing.toml", 1, &["\"ok\":false"]);
}

#[test]
fn a_missing_key_file_is_named_with_its_entry() {
    let daemon = Daemon::new();
    let listener = "[[listen]]\ntransport = 'ssh'\naddress = '127.0.0.1:8322'\n";
    let keys = "authorized-keys = 'gone.pub'\n";
    daemon.write("a.toml", [SOURCE, listener, keys].concat());
    daemon.write("b.toml", [SOURCE, listener, "[[router]]\nname = 'r1'\n", keys].concat());
    let missing = "gone.pub: No such file";
    says(&daemon, "vrpd check --config a.toml", 1, &["listener ", "127.0.0.1:8322", missing]);
    says(&daemon, "vrpd check --config b.toml", 1, &["router r1: ", missing]);
}

#[test]
fn no_message_is_the_parsers_own() {
    let dir = Daemon::new();
    for (text, part) in [
        ("[source]\nfrom = 'a'", "line 1: write this table as [[source]]"),
        ("[[rtr]]", "write this table as [rtr]"),
        ("slurm = 'a.slurm'", "slurm takes a list in brackets; for example, slurm = [\""),
        ("[[source]]\nfrom = /var/a.json", "line 2: from: text needs quotes"),
        ("[[source]]\nsupplement = 'yes'", "takes true or false"),
        ("[[source]]\npreference = -1", "takes a whole number"),
        ("[rtr]\nretry = 600", "retry takes a duration in quotes"),
        ("[rtr]\nretry = '1m'\nretry = '2m'", "line 3: retry is set twice"),
        ("[[listen]]\ntransport = 'udp'", "transport takes one of \"tcp\", \"ssh\", \"tls\""),
        ("[[listen]]\ntransport = 'tcp'", "needs address; for example, address = \""),
        ("[[listen]]\naddress = 323", "address takes text in quotes; for example"),
        ("[[listen]]\naddress = 'cache:323'", "is no address and port, such as"),
        ("[[listen]]\nmax-version = '1'", "max-version takes"),
        ("[[listen]]\ndscp = 64", "dscp takes a number from 0 to 63"),
        ("[[listen]]\npassword = 'hunter2'", "password takes a table in braces; for example"),
        ("[log]\nlevel = 'loud'", "level takes one of \"off\""),
        ("[[listen]]\naspa = yes", "aspa: write true or false"),
        ("[[listen]]\nview = 1", "view takes text in quotes"),
        ("[[listen]]\ntcp-key = { text = 'a', send-id = 300 }", "send-id takes a small"),
        ("[[listen]]\nhunter2==", "line 2"),
        ("[log]\nhttp = ':1'", "it belongs under [status]"),
    ] {
        dir.write("vrpd.toml", text);
        let said = says(&dir, "vrpd check -c vrpd.toml", 1, &[part]);
        assert!(
            ["invalid ", "expected", "hunter2"].iter().all(|word| !said.contains(word)),
            "{said}"
        );
    }
}
