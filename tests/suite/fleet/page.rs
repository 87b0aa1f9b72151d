//! Chromium on the web page, behind nginx under a sub-path. page.py has the steps.

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::PublicKeyData;

use super::*;
use crate::peers::process::Process;
use crate::slurm::slurm;
use crate::support::daemon::SOURCE;
use crate::support::export::{Table, aspa, vrp};

/// As markup it would run a script, in a spreadsheet a formula, and it reverses what follows.
const HOSTILE: &str = "=1+1<img src=x onerror=\"alert(1)\">\u{202e}";
const PROXY: &str = "127.83.28.1:8080";

fn table(origin: u32) -> Table {
    let vrps = [("10.0.0.0/8", 8, 1), ("10.1.0.0/16", 24, origin), ("10.1.2.0/24", 24, 3)];
    vrps.map(|(prefix, max, asn)| vrp(prefix, max, asn))
        .into_iter()
        .chain([aspa(2, &[7])])
        .collect()
}

fn troubled_daemon() -> Daemon {
    let mut daemon = Daemon::new();
    let name = json!(HOSTILE);
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let key = BASE64_STANDARD.encode(key.subject_public_key_info());
    daemon.write("ta.tal", format!("rsync://rpki.example/repo/ta.cer\n\n{key}\n"));
    daemon.write("routes", "10.1.0.0/16 2\n");
    daemon.write("a.slurm", slurm(&[("prefixFilters", json!({"asn": 3, "comment": HOSTILE}))]));
    daemon.write_export(&table(2));
    let entries = (0..10_000).map(|n| {
        format!("[[router]]\nname = 'r{n}'\naddresses = ['10.0.{}.{}']\n", n / 256, n % 256)
    });
    daemon.configure(&format!(
        "[status]\nhttp = '127.0.0.1:0'\n{TCP}{SOURCE}\
         [[source]]\nname = {name}\ntals = ['ta.tal']\nmirror = '.'\npreference = 200\n\
         [[view]]\nname = 'default'\nslurm = ['a.slurm']\nwatch = 'routes'\n\
         [[view]]\nname = {name}\njournal = 'off'\n\
         [[router]]\nname = {name}\naddresses = ['127.0.0.1']\n{}",
        String::from_iter(entries)
    ));
    daemon.start();
    daemon.wait_for_table();
    daemon.publish(&table(9));
    daemon.write_export(&Table::new());
    daemon.wait_for_log("an update is held");
    daemon
}

#[test]
#[cfg_attr(not(feature = "rpki"), ignore = "needs the validator")]
fn chromium_drives_every_view_without_an_error() {
    let daemon = troubled_daemon();
    let (code, _) = daemon.request("POST", "/exceptions?prefix=192.0.2.0/24&asn=5&comment=%3Cb%3E");
    assert_eq!(code, 200);
    let mut router = daemon.router(1);
    router.load();
    let mut nginx = Process::new("nginx");
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"));
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} \
         server {{ listen {PROXY}; location /noc/vrpd/ {{ proxy_pass http://{}/; }} }} }}",
        temporary.concat(),
        daemon.status()["http"].as_str().unwrap()
    );
    nginx.write("nginx.conf", &config);
    nginx.spawn(nginx.command("nginx").args(["-p", ".", "-c", "nginx.conf", "-e", "stderr"]));
    wait_until("nginx", || std::net::TcpStream::connect(PROXY).is_ok());
    daemon.write("page.py", include_str!("page.py"));
    let mut python = Command::new("/usr/bin/python3");
    python.args(["page.py", &format!("http://{PROXY}/noc/vrpd/"), HOSTILE, VRPD]);
    run(python.current_dir(daemon.dir()), "chromium-driver and python3-selenium");
}
