//! What `publish` changes, over time and after accidents.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::{Authority, FIRST, files, succeeded, vrps};
use crate::support::faketime;
use crate::support::run;

/// The content of a CA's files, but for its manifest and CRL.
fn objects(authority: &Authority, ca: &str) -> BTreeMap<String, Vec<u8>> {
    let is_object =
        |path: &Path| !["mft", "crl"].map(Some).contains(&path.extension().unwrap().to_str());
    let paths = files(&authority.point(ca)).into_iter().filter(|path| is_object(path));
    paths
        .map(|path| (path.file_name().unwrap().display().to_string(), fs::read(path).unwrap()))
        .collect()
}

fn session(authority: &Authority) -> String {
    let xml = fs::read_to_string(authority.path("public/rrdp/notification.xml")).unwrap();
    xml.split("session_id=").nth(1).unwrap()[..38].to_owned()
}

#[test]
fn a_ca_changes_only_its_own_point() {
    let authority = Authority::new();
    authority.run("issue other 10.1.0.0/16");
    authority.run("roa add other AS64512 10.1.0.0/16-24");
    authority.publish();
    let before = ["lab", "pop"].map(|ca| objects(&authority, ca));
    authority.run("roa revoke other AS64512 10.1.0.0/16-24");
    authority.run("issue site 10.1.0.0/24 --parent other");
    assert_eq!(authority.publish(), [FIRST]);
    assert_eq!(["lab", "pop"].map(|ca| objects(&authority, ca)), before);
    assert_eq!(objects(&authority, "other").into_keys().collect::<Vec<_>>(), ["site.cer"]);
}

#[test]
fn publishing_keeps_the_repository_valid_for_years() {
    let authority = Authority::new();
    let stale =
        authority.vrpd(&faketime::clock("+8d"), "validate --tal lab.tal --mirror public/rsync");
    assert!(String::from_utf8_lossy(&stale.stderr).contains("it is stale"));
    for later in ["+8d", "+200d", "+400d", "+3700d"] {
        let clock = faketime::clock(later);
        succeeded(authority.vrpd(&clock, "ca publish"));
        assert_eq!(vrps(&authority.validate(&clock, "csv")), [FIRST], "{later}");
    }
    authority.refuses("publish", "before the last publication");
}

#[test]
fn a_publication_under_a_clock_that_was_ahead_is_recovered_from() {
    for ahead in ["+30d", "+3700d"] {
        let authority = Authority::new();
        authority.validate(&[], "csv");
        authority.run("roa add pop AS1 10.2.0.0/16");
        succeeded(authority.vrpd(&faketime::clock(ahead), "ca publish"));
        authority.refuses("publish", "--new-session");
        authority.run("publish --new-session");
        assert_eq!(authority.publish(), ["AS1,10.2.0.0/16,16", FIRST]);
    }
}

#[test]
fn old_trees_stay_whole_for_the_grace_time() {
    let authority = Authority::new();
    let old = authority.point("pop").canonicalize().unwrap();
    authority.run("roa revoke pop AS64512 10.1.0.0/16-24");
    authority.publish();
    assert_eq!((files(&old).len(), files(&authority.point("pop")).len()), (3, 2));
    authority.run("publish --grace 0s");
    assert_eq!(fs::read_dir(authority.path("public/trees")).unwrap().count(), 1);
    let notification = fs::read_to_string(authority.path("public/rrdp/notification.xml")).unwrap();
    assert_eq!(
        files(&authority.path("public/rrdp/data")).len(),
        notification.matches(" uri=").count()
    );
}

#[test]
fn a_publication_that_fails_shows_nothing() {
    let authority = Authority::new();
    let public = || {
        let notification = fs::read(authority.path("public/rrdp/notification.xml")).unwrap();
        (fs::read_link(authority.path("public/rsync")).unwrap(), notification)
    };
    let before = public();
    authority.run("roa add pop AS1 10.2.0.0/16");
    // The last step before the announcement is to save the state.
    fs::create_dir(authority.path("private/state.json.new")).unwrap();
    authority.refuses("publish", "cannot write");
    assert_eq!(public(), before);
    assert_eq!(vrps(&authority.validate(&[], "csv")), [FIRST]);
    fs::remove_dir(authority.path("private/state.json.new")).unwrap();
    assert_eq!(authority.publish(), ["AS1,10.2.0.0/16,16", FIRST]);
}

#[test]
fn a_restored_state_starts_a_new_session() {
    let (authority, state) = (Authority::new(), "private/state.json");
    let (backup, first) = (fs::read(authority.path(state)).unwrap(), session(&authority));
    authority.run("publish");
    assert_eq!(session(&authority), first);
    fs::write(authority.path(state), backup).unwrap();
    authority.run("publish");
    let second = session(&authority);
    assert_ne!(second, first);
    fs::remove_dir_all(authority.path("public")).unwrap();
    authority.run("publish");
    assert_ne!(session(&authority), second);
}

#[test]
fn a_state_of_another_format_or_a_damaged_one_is_left_alone() {
    let (authority, state) = (Authority::new(), "private/state.json");
    let json = fs::read_to_string(authority.path(state)).unwrap();
    for (bad, cause) in [
        (&*json.replace("\"format\": 2", "\"format\": 3"), "its format is 3"),
        (&json[..99], state),
    ] {
        fs::write(authority.path(state), bad).unwrap();
        authority.refuses("publish", cause);
    }
}

/// The fixture's keys protect nothing. Never write it anew: a new format gets one more.
#[test]
fn an_authority_and_a_validators_cache_of_format_1_carry_on() {
    let authority = Authority { dir: TempDir::new().unwrap(), rsync: "rpki.example".into() };
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/ca-1/.");
    run(Command::new("cp").args(["-R", fixture]).arg(authority.dir.path()), "coreutils");
    fs::set_permissions(authority.path("private"), PermissionsExt::from_mode(0o700)).unwrap();
    let clock = faketime::clock("@2026-12-21 00:00:00");
    let expected = [FIRST, "AS64512,fd00:1::/32,32"];

    let from_cache =
        authority.vrpd(&clock, "validate --tal lab.tal --mirror none --cache cache --format csv");
    assert_eq!(vrps(&succeeded(from_cache)), expected);
    // The fixture has no notification file, so a new session starts.
    assert!(succeeded(authority.vrpd(&clock, "ca publish")).starts_with("published serial 1;"));
    assert_eq!(vrps(&authority.validate(&clock, "csv")), expected);
    assert_eq!(objects(&authority, "pop").len(), 4);
}

#[test]
fn the_rrdp_session_and_the_objects_of_format_1_continue() {
    let authority = Authority { dir: TempDir::new().unwrap(), rsync: "rpki.example".into() };
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/ca-1/private");
    run(Command::new("cp").args(["-R", fixture]).arg(authority.dir.path()), "coreutils");
    fs::set_permissions(authority.path("private"), PermissionsExt::from_mode(0o700)).unwrap();
    let state = || {
        serde_json::from_slice::<serde_json::Value>(
            &fs::read(authority.path("private/state.json")).unwrap(),
        )
        .unwrap()
    };
    let old = state();
    let (id, serial) =
        (&old["edition"]["session"]["id"], old["edition"]["session"]["serial"].as_u64().unwrap());
    fs::create_dir_all(authority.path("public/rrdp")).unwrap();
    let notification = format!(
        r#"<notification xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id={id} serial="{serial}"><snapshot uri="https://rpki.example/s" hash="{:064}"/></notification>"#,
        0
    );
    fs::write(authority.path("public/rrdp/notification.xml"), notification).unwrap();
    let clock = faketime::clock("@2026-12-21 00:00:00");
    succeeded(authority.vrpd(&clock, "ca publish"));
    let new = state();
    assert_eq!(
        (session(&authority), &new["edition"]["session"]["serial"]),
        (id.to_string(), &(serial + 1).into())
    );
    for (path, listed) in old["edition"]["files"].as_object().unwrap() {
        assert_eq!(
            new["edition"]["files"][path] == *listed,
            !path.ends_with(".mft") && !path.ends_with(".crl"),
            "{path}"
        );
    }
}
