//! Files as other programs write them.

use super::{says, shell};
use crate::support::daemon::Daemon;
use crate::support::export::sample;
use crate::support::ssh::{self, Key};

/// The VRPs of a file as `ASN,prefix,max length`, or why it is refused.
fn read(text: &str, options: &str, code: i32) -> String {
    let dir = Daemon::new();
    dir.write("in", text);
    let columns = if code == 0 { "| tail -n +2 | cut -d, -f1-3 | xargs" } else { "" };
    shell(&dir, &format!("vrpd dump - --format csv {options} <in {columns}"), code).trim().into()
}

#[test]
fn a_max_length_is_never_guessed() {
    let with = |member: &str| format!(r#"[{{"asn":"AS1","prefix":"10.0.0.0/22",{member}}}]"#);
    assert_eq!(read(&with(r#""maximalLength":24"#), "", 0), "AS1,10.0.0.0/22,24");
    assert_eq!(read(&with(r#""id":7000,"name":"x""#), "", 0), "AS1,10.0.0.0/22,22");
    assert_eq!(read(&with(r#""maxLength":23,"upTo":24"#), "", 0), "AS1,10.0.0.0/22,23");
    for (name, value) in [("upTo", "24"), ("le", "\"24\""), ("length", "24"), ("theMax", "{}")] {
        let refusal = read(&with(&format!("{name:?}:{value}")), "", 1);
        assert!(refusal.contains(&format!("{name:?} may be one")), "{refusal}");
    }
}

#[test]
fn routers_tables_are_read_whole_or_not_at_all() {
    for text in [
        "route 10.0.0.0/8 max 9 as 4200000000;\n",
        "roa-set {\n\t10.0.0.0/8 maxlen 9 source-as 4200000000\n}\n",
        "BIRD 2.0.12 ready.\nTable r4:\n10.0.0.0/8-9 AS4200000000  [cache 10:00:00.000] * (100)\n",
        "10.0.0.0, 8, 9, -94967296\n",
        "10.0.0.0/8-9 AS -94967296\n",
        "roa-set {\r10.0.0.0/8 source-as 4200000000\r maxlen 9\r}\r",
        "/*\nroute 11.0.0.0/8 max 9 as 1;\n*/ route 10.0.0.0/8 /* ours */\n max 9 as 4200000000;",
        r#"[{"prefix":"10.0.0.0","length":"8","maxlen":"9","origin":"-94967296"}]"#,
        "Table of ROAs\nASN,Prefix,Max Length\nAS4200000000,10.0.0.0/8,9\n",
    ] {
        assert_eq!(read(text, "", 0), "AS4200000000,10.0.0.0/8,9", "{text}");
    }
    for cut in [
        "roa-set {\n\t10.0.0.0/8 source-as 1\n",
        "route 10.0.0.0/8 max 9 as 42",
        "route 10.0.0.0/8 max 9 as 1;\nrou",
    ] {
        assert!(read(cut, "", 1).contains("may be cut"), "{cut}");
    }
    for policy in [
        "roa-set { }\ndeny from any prefix 11.0.0.0/8 source-as 1\n",
        "protocol static { disabled; }",
    ] {
        assert!(read(policy, "", 1).contains("stands outside"), "{policy}");
    }
    assert!(read("BIRD 2.0.12 ready.\nsyntax error\n", "", 1).contains("no ROA table"));
}

#[test]
fn what_is_written_is_read_back_through_a_pipe() {
    let dir = Daemon::new();
    dir.write_export(&sample());
    for packer in ["cat", "xz", "bzip2", "zstd"] {
        shell(
            &dir,
            &format!("vrpd dump export.json -f ccr | {packer} | vrpd diff export.json -"),
            0,
        );
    }
    for format in ["bird", "openbgpd"] {
        let table = |format| format!("<(vrpd dump export.json -f {format})");
        shell(&dir, &format!("vrpd diff {} {}", table("csv"), table(format)), 0);
    }
    says(&dir, "vrpd check --source - --state-dir state <export.json", 0, &["5 VRPs"]);
    let slurm = "vrpd dump export.json -f slurm | vrpd lookup 192.0.2.0/24 64496 --slurm - --from <(echo [])";
    says(&dir, slurm, 0, &["is valid"]);
    says(&dir, "vrpd diff - - <export.json", 2, &["only one file"]);

    shell(&dir, "vrpd dump export.json -f ccr >table.ccr", 0);
    let mut ccr = std::fs::read(dir.path("table.ccr")).unwrap();
    let prefix = ccr.windows(3).position(|bytes| bytes == [198, 51, 100]).unwrap();
    ccr[prefix] += 1;
    dir.write("table.ccr", ccr);
    says(&dir, "vrpd dump table.ccr", 1, &["ROA payload state has a wrong hash"]);
}

#[test]
#[ignore = "needs the third-party data"]
fn the_drafts_own_ccr_is_read() {
    let line = format!(
        "vrpd dump --ignore-age {:?} -f csv | tail -n +2 | wc -l",
        crate::support::export::data("ccr/example.ccr")
    );
    assert_eq!(shell(&Daemon::new(), &format!("({line}) 2>/dev/null"), 0), "5\n");
}

#[test]
fn rpsl_may_have_deleted_objects_and_several_origins() {
    let text = "*xxte: 10.9.0.0/16\norigin: AS9\n\nroute: 10.0.0.0/8\norigin: AS1, AS2\norigin: AS3\n\n\
                route: 10.8.0.0/16\norigin: AS8\ndelete: gone\n";
    assert_eq!(
        read(text, "--input-format rpsl", 0),
        "AS1,10.0.0.0/8,8 AS2,10.0.0.0/8,8 AS3,10.0.0.0/8,8"
    );
    assert_eq!(
        read("route: 10.0.0.0/8\nmaxlength: 9\norigin: AS1\n", "--input-format rpsl", 0),
        "AS1,10.0.0.0/8,9"
    );
    assert!(
        read("DEL 2\n\nroute: 10.0.0.0/8\norigin: AS1\n", "--input-format rpsl", 1)
            .contains("NRTM")
    );
}

#[test]
fn a_router_key_in_slurm_must_be_p256() {
    let dir = Daemon::new();
    dir.write_export(&sample());
    let zeros = format!("sed -E 's/MFkw[-_A-Za-z0-9]+/{}/'", "A".repeat(122));
    let line =
        format!("vrpd dump export.json -f slurm | {zeros} | vrpd dump export.json --slurm -");
    says(&dir, &line, 1, &["routerPublicKey", "not a P-256 key"]);
}

#[cfg(feature = "rpki")]
#[test]
fn a_fault_in_a_tal_has_its_line() {
    let dir = Daemon::new();
    for (text, cause) in [
        ("# ours\nftp://a.example/a.cer\n\nAAAA\n", "line 2: a TAL needs an rsync"),
        ("rsync://a.example/m/a.cer\n\nAAAA\n-----\n", "line 4: a TAL needs the key"),
        ("rsync://a.example/m/a.cer\n\nMIIB\n", "line 3: the TAL's key is missing, cut"),
    ] {
        dir.write("a.tal", text);
        says(&dir, "vrpd inspect a.tal", 1, &[cause]);
    }
}

#[test]
fn public_keys_are_taken_in_every_usual_form_from_a_directory() {
    let mut daemon = Daemon::new();
    shell(&daemon, "mkdir keys; echo junk >keys/old.pub~", 0);
    let forms = [
        ("rsa", "ssh-keygen -e -f KEY.pub"),
        ("rsa", "ssh-keygen -e -m PEM -f KEY.pub"),
        ("ecdsa", "ssh-keygen -e -m PKCS8 -f KEY.pub | sed 's/$/\\r/'"),
        ("ed25519", "fold -w 30 KEY.pub"),
    ];
    let keys = Vec::from_iter((0..).zip(forms).map(|(number, (kind, convert))| {
        let name = format!("key{number}");
        let key = Key::generate_with(daemon.path(&name), &["-t", kind]);
        shell(&daemon, &format!("{} >keys/{name}.pub", convert.replace("KEY", &name)), 0);
        key
    }));
    daemon.write_export(&sample());
    daemon.set_command(&[
        super::VRPD,
        "serve",
        "--source=export.json",
        "--state-dir=state",
        "--listen=ssh://localhost:0",
        "--authorized-keys=keys",
    ]);
    daemon.start();
    assert!(keys.iter().all(|key| ssh::login(daemon.address("ssh"), "rpki", key).is_some()));

    for (text, cause) in [
        ("printf ''", "new holds no usable key"),
        ("echo 'from=\"192.0.2.1\"'; cat key3.pub", "would lose the options"),
        ("head -c -1 key3.pub; cat key2.pub", "only its first key counts"),
    ] {
        says(&daemon, &format!("({text}) >keys/new; vrpd reload --state-dir state"), 1, &[cause]);
    }
    let line = "rm keys/new; cp key0 keys/private; vrpd reload --state-dir state";
    let refusal =
        says(&daemon, line, 1, &["keys/private, line 1", "this is a private key; `ssh-keygen -y"]);
    assert_eq!(refusal.matches("is refused").count(), 1, "{refusal}");
}
