//! A file source that changes, breaks and recovers.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::thread::sleep;
use std::time::Duration;

use super::{csv, last_error, start, wait_for_error, wait_to_serve};
use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
use crate::support::export::{self, numbered, sample};
use crate::support::router::{Answer, Query, Update};
use crate::support::{pdu, wait_for, wait_until};

#[test]
fn flags_alone_are_enough() {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    let flags = "serve --source export.json --listen tcp://127.0.0.1:0 --state-dir state";
    daemon.set_command(&[VRPD].into_iter().chain(flags.split(' ')).collect::<Vec<_>>());
    daemon.start();
    daemon.wait_for_table();
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn a_file_rewritten_in_place_or_behind_a_link_is_followed() {
    let daemon = Daemon::serving(&numbered([1]), TCP);
    let mut router = daemon.router(2);
    router.load();
    let mut wait_for_record = |number| {
        wait_until("the change", || {
            router.sync();
            router.state.table == numbered([number])
        });
    };
    fs::write(daemon.path("export.json"), export::json(&numbered([2]))).unwrap();
    wait_for_record(2);

    fs::create_dir(daemon.path("elsewhere")).unwrap();
    daemon.write("elsewhere/target", export::json(&numbered([4])));
    symlink("elsewhere/target", daemon.path("link")).unwrap();
    fs::rename(daemon.path("link"), daemon.path("export.json")).unwrap();
    wait_for_record(4);
    daemon.write("elsewhere/target", export::json(&numbered([5])));
    wait_for_record(5);
}

#[test]
fn a_broken_export_leaves_the_table_in_service() {
    let good = export::json(&(&sample() | &numbered(0..5)));
    let edited = |from: &str, to: &str| {
        // So few entries that one is more than a tenth.
        let few = export::json(&sample());
        assert!(few.contains(from));
        few.replacen(from, to, 1).into_bytes()
    };
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    for (what, content) in [
        ("an empty file", Vec::new()),
        ("a cut file", good[..good.len() / 2].into()),
        ("no closing brace", good[..good.len() - 2].into()),
        ("trailing text", format!("{good}{good}").into()),
        ("binary", vec![0xff; 4096]),
        ("a web page", "<html>502 Bad Gateway</html>".into()),
        ("other JSON", r#"{"error": "not ready"}"#.into()),
        ("deep nesting", format!(r#"{{"metadata": {{"x": {}"#, "[".repeat(100_000)).into()),
        ("a bad prefix", edited("192.0.2.0/24", "192.0.2.0/33")),
        ("a max length below the length", edited(r#""maxLength": 26"#, r#""maxLength": 8"#)),
        ("an ASN of 33 bits", edited("4200000000", "4294967296")),
    ] {
        daemon.write("export.json", content);
        let error = wait_for(&format!("an error for {what}"), || last_error(&daemon));
        assert!(error.contains("export.json"), "{what}: {error}");
        assert_eq!(router.sync(), Update::default(), "{what}");
        assert_eq!(daemon.router(2).load(), &sample(), "{what}");
        daemon.write_export(&sample());
        wait_until("the error to clear", || last_error(&daemon).is_none());
    }
    daemon.publish_json(&good);
    assert_eq!(router.sync().announced.len(), 5);
}

#[test]
fn a_missing_or_cut_export_is_logged_once() {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&format!("{TCP}{SOURCE}refresh = '1s'"));
    daemon.start();
    daemon.wait_for_table();
    let mut previous = None;
    for content in [None, Some(r#"{"roas": ["#)] {
        match content {
            Some(content) => daemon.write("export.json", content),
            None => fs::remove_file(daemon.path("export.json")).unwrap(),
        }
        let error = wait_for("a new error", || {
            last_error(&daemon).filter(|new| Some(new) != previous.as_ref())
        });
        daemon.wait_for_log(&error);
        // Time for more attempts.
        sleep(Duration::from_secs(3));
        assert_eq!(daemon.log().matches(&error).count(), 1);
        assert_eq!(daemon.router(2).load(), &sample());
        previous = Some(error);
    }
}

#[test]
fn a_broken_first_export_is_not_served_as_an_empty_table() {
    let mut daemon = Daemon::new();
    daemon.write("export.json", r#"{"roas": ["#);
    daemon.configure(&format!("{SOURCE}{TCP}"));
    daemon.start();
    wait_for("the error", || last_error(&daemon));
    let mut router = daemon.router(2);
    assert_eq!(router.query(Query::Reset), Answer::Error(pdu::NO_DATA));
    daemon.publish(&sample());
    assert_eq!(router.load(), &sample());
}

#[test]
fn a_csv_is_not_taken_while_its_writer_has_it_open() {
    let mut daemon = Daemon::new();
    let (old, new) = (numbered(0..10), numbered(10..30));
    daemon.write("export.json", csv(&old));
    start(&mut daemon, &format!("{SOURCE}timeout = '3s'"));
    wait_to_serve(&daemon, &old);
    let serial = daemon.wait_for_table();

    let text = csv(&new);
    let (head, tail) = text.split_at(text[..text.len() / 2].rfind('\n').unwrap() + 1);
    let mut file = File::create(daemon.path("export.json")).unwrap();
    file.write_all(head.as_bytes()).unwrap();
    wait_for_error(&daemon, "still being written");
    assert_eq!(daemon.router(2).load(), &old);
    file.write_all(tail.as_bytes()).unwrap();
    drop(file);
    wait_to_serve(&daemon, &new);
    assert_eq!(daemon.serial(), Some(serial.wrapping_add(1)));
}

#[test]
fn a_csv_whose_writer_began_before_the_start_is_not_taken() {
    let mut daemon = Daemon::new();
    let mut file = File::create(daemon.path("export.json")).unwrap();
    file.write_all(csv(&numbered(0..3)).as_bytes()).unwrap();
    start(&mut daemon, &format!("{SOURCE}timeout = '2s'"));
    wait_for_error(&daemon, "still being written");
    assert_eq!(daemon.serial(), None);
    drop(file);
    wait_to_serve(&daemon, &numbered(0..3));
}

/// As Kubernetes updates a mounted ConfigMap.
#[test]
fn a_swapped_link_to_a_directory_is_followed() {
    let mut daemon = Daemon::new();
    symlink("current/vrps", daemon.path("export.json")).unwrap();
    start(&mut daemon, &format!("{SOURCE}refresh = '1h'"));
    for number in 1..4 {
        fs::create_dir(daemon.path(&format!("run{number}"))).unwrap();
        daemon.write(&format!("run{number}/vrps"), csv(&numbered([number])));
        symlink(format!("run{number}"), daemon.path("next")).unwrap();
        fs::rename(daemon.path("next"), daemon.path("current")).unwrap();
        wait_to_serve(&daemon, &numbered([number]));
    }
}
