//! `vrpd check` on sources, without a daemon.

use super::*;
use crate::support::daemon::SOURCE;
use crate::support::export::numbered;

#[track_caller]
fn check(daemon: &Daemon, flags: &str, code: i32, words: &[&str]) {
    let output = vrpd(daemon, &format!("check {flags}"));
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{text}");
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} in {text}");
    assert!(!daemon.path("state").exists());
}

#[test]
fn check_counts_what_would_be_served() {
    let mut daemon = Daemon::new();
    daemon.write_export(&numbered(0..400));
    daemon.write("b.csv", csv(&numbered(300..731)));
    daemon.write("c.csv", csv(&numbered(800..810)));
    daemon.configure(&format!(
        "{TCP}{SOURCE}{}{}preference = 200",
        source("b", "b.csv"),
        source("c", "c.csv")
    ));
    check(&daemon, "--config vrpd.toml", 0, &["400 VRPs", "431 VRPs", "731 VRPs"]);
}

#[test]
fn check_fails_over_a_source_that_would_not_be_served() {
    let (daemon, flags) = (Daemon::new(), "--source export.json --state-dir state");
    check(&daemon, flags, 1, &["export.json", "No such file"]);
    daemon.write("export.json", made_at(now() - 2 * DAY, &numbered(0..731)));
    check(&daemon, flags, 1, &["too old", "max-age"]);
    check(&daemon, &format!("{flags} --ignore-age"), 0, &["731 VRPs"]);
}

#[test]
fn check_names_a_missing_user_missing_credentials_and_a_misplaced_key() {
    let mut daemon = Daemon::new();
    let remote = "[[source]]\nfrom = 'ssh://rpki@127.0.0.1:1'\nssh-key = 'lost.key'\nknown-hosts = 'lost.hosts'\n";
    daemon.configure(&format!("user = 'no-such-user'\n{TCP}{remote}"));
    check(
        &daemon,
        "--config vrpd.toml",
        1,
        &["no user", "lost.key", "lost.hosts", "problems found: 3"],
    );
    daemon.configure(&format!("{SOURCE}{TCP}slurm = []\n"));
    check(&daemon, "--config vrpd.toml", 1, &["line 8", "before the first table"]);
}
