//! `vrpd ca`, judged by what validators make of its repository.

#[cfg(feature = "delegation")]
mod delegation;
mod peers;
mod publishing;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{
    CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PublicKeyData,
};
use rpki::repository::{Cert, Crl, Roa};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::files;
use crate::support::daemon::VRPD;

/// The trust anchor `lab`, and under it `pop` with a ROA for `FIRST`.
struct Authority {
    dir: TempDir,
    rsync: String,
}

const FIRST: &str = "AS64512,10.1.0.0/16,24";

impl Authority {
    /// For `--mirror` alone.
    fn new() -> Self {
        Self::at("rpki.example", "rpki.example")
    }

    fn at(rsync: &str, https: &str) -> Self {
        let authority =
            Authority { dir: TempDir::with_prefix("vrpd").unwrap(), rsync: rsync.into() };
        // The servers and rpki-client give up root.
        fs::set_permissions(authority.dir.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let uris = format!("--rsync rsync://{rsync}/repo/ --rrdp https://{https}/rrdp/");
        authority.run(&format!("init lab 10.0.0.0/8 fd00::/8 AS64512-AS65534 {uris}"));
        authority.run("issue pop 10.1.0.0/16 10.2.0.0/16 fd00:1::/32 AS64512");
        authority.run("roa add pop AS64512 10.1.0.0/16-24");
        authority.run("publish");
        authority
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The directory of a CA in the current tree.
    fn point(&self, ca: &str) -> PathBuf {
        self.path(&format!("public/rsync/{}/repo/{ca}", self.rsync))
    }

    /// Runs vrpd in the directory, after `wrapper`.
    fn vrpd(&self, wrapper: &[&str], args: &str) -> Output {
        let words: Vec<_> = wrapper.iter().copied().chain([VRPD]).chain(args.split(' ')).collect();
        Command::new(words[0]).args(&words[1..]).current_dir(&self.dir).output().unwrap()
    }

    #[track_caller]
    fn run(&self, args: &str) -> String {
        succeeded(self.vrpd(&[], &format!("ca {args}")))
    }

    #[track_caller]
    fn refuses(&self, args: &str, cause: &str) {
        let before = fs::read(self.path("private/state.json")).unwrap();
        let output = self.vrpd(&[], &format!("ca {args}"));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && said.contains(cause),
            "{args}: {said}"
        );
        assert!(
            fs::read(self.path("private/state.json")).unwrap() == before,
            "{args} changed the state"
        );
    }

    /// With one cache throughout, so that a replayed manifest would show. Nothing may be rejected.
    #[track_caller]
    fn validate(&self, wrapper: &[&str], format: &str) -> String {
        let args =
            format!("validate --tal lab.tal --mirror public/rsync --cache cache --format {format}");
        without_rejections(self.vrpd(wrapper, &args))
    }

    #[track_caller]
    fn publish(&self) -> Vec<String> {
        self.run("publish");
        vrps(&self.validate(&[], "csv"))
    }

    fn crl(&self, ca: &str) -> Crl {
        let path =
            files(&self.point(ca)).into_iter().find(|path| path.extension().unwrap() == "crl");
        Crl::decode(&fs::read(path.unwrap()).unwrap()[..]).unwrap()
    }
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn without_rejections(output: Output) -> String {
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!said.contains("rejected "), "{said}");
    succeeded(output)
}

fn vrps(csv: &str) -> Vec<String> {
    let mut rows: Vec<_> = super::vrps(csv).iter().map(|row| row.join(",")).collect();
    rows.dedup();
    rows
}

fn roa(path: &Path) -> Roa {
    Roa::decode(&fs::read(path).unwrap()[..], true).unwrap()
}

#[test]
fn each_roa_has_a_key_of_its_own_and_goes_on_the_crl_when_revoked() {
    let authority = Authority::new();
    authority.run("roa add pop 0 10.2.0.0/16 fd00:1::/32-48");
    assert_eq!(authority.publish(), ["AS0,10.2.0.0/16,16", "AS0,fd00:1::/32,48", FIRST]);
    let [first, second] = ["AS64512-10-1-0-0-16-24.roa", "AS0-10-2-0-0-16.roa"]
        .map(|name| roa(&authority.point("pop").join(name)));
    assert_ne!(first.cert().subject_public_key_info(), second.cert().subject_public_key_info());

    authority.run("roa revoke pop AS0 10.2.0.0/16-16");
    assert_eq!(authority.publish(), ["AS0,fd00:1::/32,48", FIRST]);
    assert_eq!(
        [first, second].map(|roa| authority.crl("pop").contains(roa.cert().serial_number())),
        [false, true]
    );
}

#[test]
fn aspas_and_router_keys_come_and_go() {
    let authority = Authority::new();
    let table = || {
        authority.run("publish");
        serde_json::from_str::<Value>(&authority.validate(&[], "json")).unwrap()
    };
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
    let request = CertificateParams::default().serialize_request(&key).unwrap();
    let forms = [
        key.public_key_pem().into_bytes(),
        format!("\u{feff}{}", key.public_key_pem())
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        key.subject_public_key_info(),
        request.pem().unwrap().into(),
    ];
    let skis = forms.map(|form| {
        fs::write(authority.path("key"), form).unwrap();
        authority.run("router add pop AS64512 key").trim().to_owned()
    });
    assert!(skis.iter().all(|ski| *ski == skis[0]));
    authority.run("aspa add pop AS64512 AS65000");
    table();
    authority.run("aspa add pop AS64512 65002 65001 65002");
    let found = table();
    assert_eq!(found["aspas"][0]["providers"], json!([65001, 65002]));
    assert_eq!(
        found["bgpsec_keys"][0]["pubkey"],
        BASE64_STANDARD.encode(key.subject_public_key_info())
    );

    authority.run("aspa revoke pop AS64512");
    authority.run(&format!("router revoke pop AS64512 {}", skis[0]));
    let found = table();
    assert_eq!([&found["aspas"], &found["bgpsec_keys"]], [&json!([]); 2]);
}

#[test]
fn a_child_is_issued_reissued_and_revoked_with_all_below_it() {
    let authority = Authority::new();
    authority.run("issue site 10.2.1.0/24 --parent pop");
    authority.run("roa add site AS64513 10.2.1.0/24");
    assert_eq!(authority.publish(), [FIRST, "AS64513,10.2.1.0/24,24"]);
    let cert =
        || Cert::decode(&fs::read(authority.point("lab").join("pop.cer")).unwrap()[..]).unwrap();
    let old = cert();

    authority.refuses("reissue pop 10.1.0.0/16", "pop needs 10.2.1.0/24 for its child site");
    authority.run("reissue pop 10.0.0.0/14");
    authority.run("roa add pop AS64514 10.3.0.0/16");
    assert_eq!(authority.publish(), [FIRST, "AS64513,10.2.1.0/24,24", "AS64514,10.3.0.0/16,16"]);
    let new = cert();
    assert_eq!(
        [&old, &new].map(|cert| authority.crl("lab").contains(cert.serial_number())),
        [true, false]
    );

    authority.refuses("revoke pop", "--recursive");
    authority.run("revoke pop --recursive");
    assert_eq!(authority.publish(), [""; 0]);
    assert!(
        authority.crl("lab").contains(new.serial_number()) && !authority.point("site").exists()
    );
    assert_eq!(files(&authority.path("private")).len(), 2, "the state, and the anchor's key");
}

#[test]
fn what_is_refused_changes_nothing() {
    let authority = Authority::new();
    let other_curve = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).unwrap();
    fs::write(authority.path("key"), other_curve.public_key_pem()).unwrap();
    let p256 = || KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap().subject_public_key_info();
    let mut last_bit_unused = std::iter::repeat_with(p256).find(|key| key[90] & 1 == 0).unwrap();
    last_bit_unused[25] = 1;
    fs::write(authority.path("short"), last_bit_unused).unwrap();
    for (args, cause) in [
        ("issue site 10.1.0.0/16 10.3.0.0/16 --parent pop", "pop does not hold 10.3.0.0/16"),
        ("issue site AS1", "lab does not hold AS1"),
        ("issue pop 10.9.0.0/16", "exists"),
        ("issue ../site 10.9.0.0/16", "small letters"),
        ("reissue pop 10.0.0.0/7", "lab does not hold 10.0.0.0/7"),
        ("reissue pop 10.2.0.0/16", "for its roa AS64512 10.1.0.0/16-24"),
        ("revoke lab", "is the trust anchor"),
        ("roa add pop AS1 10.2.0.0/16 10.3.0.0/16", "pop does not hold 10.3.0.0/16"),
        ("roa add pop AS1 10.2.0.0/16-33", "max length"),
        ("roa add nobody AS1 10.2.0.0/16", "no CA named nobody"),
        ("roa revoke lab AS64512 10.1.0.0/16-24", "lab has no roa"),
        ("aspa add pop AS64513 AS1", "pop does not hold AS64513"),
        ("aspa add pop AS64512 AS64512", "its own provider"),
        ("aspa add pop AS64512 AS0 AS1", "must stand alone"),
        ("router add pop AS64512 key", "P-256"),
        ("router add pop AS64512 short", "uncompressed point"),
        ("publish --valid-for 1s", "1m to 180d"),
        (
            "init again 10.0.0.0/8 --rsync rsync://a.example/b/ --rrdp https://a.example/",
            "authority already",
        ),
        (
            "init again 10.0.0.0/8 --rsync rsync://a.example/../ --rrdp https://a.example/",
            "is not a URI",
        ),
        ("--dir elsewhere list", "holds no authority"),
    ] {
        authority.refuses(args, cause);
    }
}

#[test]
fn keys_are_private_and_the_repository_is_public_whatever_the_umask() {
    let authority = Authority::new();
    for (umask, name) in [("000", "a"), ("077", "b")] {
        let wrapper = ["sh", "-c", &format!("umask {umask}; exec \"$0\" \"$@\"")];
        succeeded(authority.vrpd(&wrapper, &format!("ca issue {name} 10.9.0.0/16")));
        succeeded(authority.vrpd(&wrapper, "ca publish"));
    }
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let [private, public] = ["private", "public"].map(|dir| files(&authority.path(dir)));
    assert_eq!((private.len(), mode(&authority.path("private"))), (5, 0o700));
    assert!(private.iter().all(|path| mode(path) == 0o600));
    assert!(public.iter().all(|path| (mode(path), mode(path.parent().unwrap())) == (0o644, 0o755)));
    for key in private.iter().filter(|path| path.extension().unwrap() == "p8") {
        let key = fs::read(key).unwrap();
        let secret = &key[key.len() - 32..];
        assert!(
            public
                .iter()
                .all(|path| !fs::read(path).unwrap().windows(32).any(|part| part == secret))
        );
    }
    fs::set_permissions(authority.path("private"), PermissionsExt::from_mode(0o750)).unwrap();
    authority.refuses("publish", "chmod 700");
}
