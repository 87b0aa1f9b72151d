//! The manifest in contrib/container.

use std::fs::File;

use super::*;
use crate::support::daemon::TCP;
use crate::support::export::sample;
use crate::support::ssh::Key;

const MANIFEST: &str = include_str!("../../../contrib/container/kubernetes.yaml");

#[test]
fn it_fits_the_schema_and_a_mistake_does_not() {
    let dir = Daemon::new();
    let check = |manifest: &str| {
        dir.write("manifest", manifest);
        let mut python = Command::new("/usr/bin/python3");
        python.args(["-c", include_str!("schema.py")]);
        let output = python.stdin(File::open(dir.path("manifest")).unwrap()).output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let (is_good, kinds) = check(MANIFEST);
    assert!(is_good && kinds.contains("PodDisruptionBudget"), "{kinds}");
    for (right, wrong, cause) in [
        ("preStop", "prestop", "prestop is unknown"),
        ("replicas: 3", "replicas: three", "replicas is no int"),
        ("  serviceName: vrpd\n", "", "service_name"),
    ] {
        let (is_good, error) = check(&MANIFEST.replace(right, wrong));
        assert!(!is_good && error.contains(cause), "{error}");
    }
}

#[test]
fn its_replica_starts_and_its_hook_drains() {
    let leader = Daemon::serving(&sample(), TCP);
    let config = MANIFEST.rsplit_once("vrpd.toml: |").unwrap().1.split("---").next().unwrap();
    let config = config
        .replace("vrpd-leader:8282", &leader.address("tcp").to_string())
        .replace("[::]:8322", "127.0.0.1:0")
        .replace("[::]:9847", "127.0.0.1:0")
        .replace("/etc/vrpd-keys/", "");
    let mut replica = Daemon::new();
    ["host_key", "routers"].into_iter().for_each(|name| _ = Key::generate(replica.path(name)));
    replica.configure(&config);
    replica.start();
    catch_up(&replica, &leader);
    let hook = MANIFEST.split_once("command: [vrpd, ").unwrap().1.split(']').next().unwrap();
    assert!(vrpd(&replica, &hook.replace(',', "")).status.success());
    assert_eq!(replica.request("GET", "/readyz").0, 503);
}
