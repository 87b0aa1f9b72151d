//! A mistake must not cost routers.

use super::{says, shell};
use crate::support::daemon::{Daemon, SOURCE, SSH, TCP};
use crate::support::export::sample;
use crate::support::router::Router;
use crate::support::ssh::{self, Libssh};

const RELOAD: &str = "vrpd reload -c vrpd.toml";

#[test]
fn what_check_refuses_is_refused_unless_forced() {
    let (mut daemon, key) = ssh::serving(&sample(), SSH);
    let mut router = Router::new(Libssh::connect(daemon.address("ssh"), &key), 2);
    router.load();
    let removal = format!("key {}: removed", key.fingerprint());
    daemon.configure(&format!("{SSH}{}", SOURCE.replace("export.json", "typo.json")));
    says(&daemon, RELOAD, 1, &["typo.json", "nothing was changed"]);
    daemon.configure(&format!("{SSH}{SOURCE}"));
    for (text, cause) in [("SHA256:abc\n", "this is a fingerprint"), ("", "holds no usable key")] {
        daemon.write("router.pub", text);
        says(&daemon, "vrpd check -c vrpd.toml", 1, &[cause]);
        says(&daemon, RELOAD, 1, &[cause, "--force", "nothing was changed"]);
        daemon.wait_for_log(cause);
    }
    assert!(
        daemon.request("GET", "/metrics").1.contains("vrpd_reloads_total{result=\"rejected\"} 3")
    );
    assert_eq!(*router.load(), sample());
    says(&daemon, &format!("{RELOAD} --force"), 0, &[&removal, "disconnected 1 session"]);
}

#[test]
fn a_dry_run_lists_changes_and_losses_and_changes_nothing() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    daemon.configure(&format!("{TCP}allow = ['192.0.2.0/24']\n[rtr]\nretry = '5m'\n{SOURCE}"));
    let change = "[rtr]: retry changes from \"10m\" to \"5m\"";
    let parts =
        [change, "would disconnect", "not in the listener's allow", "2 changes and end 1 session"];
    says(&daemon, &format!("{RELOAD} --dry-run"), 0, &parts);
    assert_eq!(*router.load(), sample());
    assert!(daemon.status()["last_reload"].is_null());
    says(&daemon, RELOAD, 0, &[change, "disconnected 1 session"]);
}

#[test]
fn another_file_is_not_claimed_and_a_typo_hides_no_daemon() {
    let daemon = Daemon::serving(&sample(), TCP);
    says(&daemon, "cp vrpd.toml new.toml; vrpd reload -c new.toml", 1, &["and not new.toml"]);
    shell(&daemon, "printf '[status]\\nhtp = 1\\n[log\\nlevel = info\\n' >>vrpd.toml", 0);
    says(&daemon, "vrpd status -c vrpd.toml", 0, &["default"]);
    says(&daemon, "vrpd lookup 192.0.2.0/24 64496 -c vrpd.toml", 0, &["is valid"]);
    says(&daemon, RELOAD, 1, &["vrpd.toml, line 11"]);
}

#[test]
fn a_table_is_not_lost_to_a_slip() {
    let mut daemon = Daemon::serving(&crate::support::export::numbered(0..2000), TCP);
    daemon.write("small.json", crate::support::export::json(&sample()));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (config, cause) in [
        (format!("{TCP}{}", SOURCE.replace("export.json", "small.json")), "far fewer"),
        (format!("{TCP}{SOURCE}supplement = true"), "never served alone"),
        (
            format!(
                "{SOURCE}{}",
                TCP.replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string())
            ),
            "cannot listen",
        ),
    ] {
        daemon.configure(&config);
        says(&daemon, &format!("{RELOAD} --dry-run"), 1, &[cause]);
        says(&daemon, RELOAD, 1, &[cause]);
    }
    assert_eq!(daemon.router(2).load().len(), 2000);
}
