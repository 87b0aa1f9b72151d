//! An export on a web server.

use std::io::Write;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use rustix::process::Signal;

use super::*;
use crate::support::export::{self, numbered, sample};
use crate::support::web::{Reply, Web};

fn following(url: &str, keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    start(&mut daemon, &format!("{}refresh = '1s'\n{keys}", source("web", url)));
    daemon
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn unchanged_data_is_not_downloaded_again() {
    let dates = [20, 10].map(|ago| httpdate::fmt_http_date(at(now() - ago)));
    for (header, [old, new]) in
        [("ETag", ["W/\"1\"", "\"2\""]), ("Last-Modified", [&dates[0], &dates[1]])]
    {
        let web = Web::http();
        web.set("/vrps", Reply::ok(csv(&numbered([1]))).with(header, old));
        let daemon = following(&web.url("/vrps"), "");
        wait_until("a second request", || web.served().len() > 1);
        assert_eq!(web.served()[1].1, 304, "{header}");
        wait_to_serve(&daemon, &numbered([1]));
        web.set("/vrps", Reply::ok(csv(&numbered([2]))).with(header, new));
        wait_to_serve(&daemon, &numbered([2]));
        assert!(!daemon.log().contains("last good data"), "{}", daemon.log());
    }
}

#[test]
fn the_revision_of_one_url_is_not_offered_to_another() {
    let web = Web::http();
    web.set("/old", Reply::ok(csv(&numbered([1]))).with("ETag", "\"1\""));
    let mut daemon = following(&web.url("/old"), "");
    wait_to_serve(&daemon, &numbered([1]));
    daemon.stop(Signal::TERM);
    start(&mut daemon, &format!("{}refresh = '1s'", source("web", &web.url("/new"))));
    wait_for_error(&daemon, "404");
    web.set("/new", Reply::ok(csv(&numbered([2]))).with("ETag", "\"1\""));
    wait_to_serve(&daemon, &numbered([2]));
}

#[test]
fn other_records_are_taken_although_their_date_and_count_are_the_same() {
    let (web, built) = (Web::http(), now());
    let daemon = following(&web.url("/vrps"), "");
    for table in [numbered([1]), numbered([2])] {
        web.set("/vrps", Reply::ok(dated(built, &[(&table, "test", built + DAY)])));
        wait_to_serve(&daemon, &table);
    }
}

#[test]
fn gzip_is_read_as_an_encoding_as_content_and_as_both() {
    let web = Web::http();
    let daemon = following(&web.url("/vrps"), "");
    for (number, is_packed, is_encoded) in [(1, false, true), (2, true, false), (3, true, true)] {
        let json = export::json(&numbered([number]));
        let content = if is_packed { gzip(json) } else { json.into() };
        let encoded = Reply::ok(gzip(&content)).with("Content-Encoding", "gzip");
        web.set("/vrps", if is_encoded { encoded } else { Reply::ok(content) });
        wait_to_serve(&daemon, &numbered([number]));
    }
    assert_eq!(web.served()[0].0.header("accept-encoding"), Some("gzip"));
}

#[test]
fn redirects_are_followed_and_the_password_stays_with_its_server() {
    let (first, second) = (Web::http(), Web::http());
    first.set("/a/start", Reply::redirect(301, "../b"));
    first.set("/b", Reply::redirect(307, &second.url("/vrps")));
    second.set("/vrps", Reply::ok(export::json(&sample())));
    let daemon = following(&format!("http://user:p%40ss@{}/a/start", first.address), "");
    wait_to_serve(&daemon, &sample());
    for (request, _) in first.served() {
        assert_eq!(request.header("authorization"), Some("Basic dXNlcjpwQHNz"));
    }
    assert_eq!(second.served()[0].0.header("authorization"), None);
}

#[test]
fn only_a_whole_200_replaces_the_table() {
    let web = Web::http();
    web.set("/vrps", Reply::ok(export::json(&sample())));
    let daemon = following(&web.url("/vrps"), "");
    wait_to_serve(&daemon, &sample());
    let other = || csv(&numbered(0..9));
    let chunked =
        Reply::ok(format!("{:x}\r\n{}\r\n", other().len(), other())).without("Content-Length");
    let packed = gzip(other());
    for (reply, cause) in [
        (Reply::ok(other()).with("Content-Length", "9999"), "closed before the end"),
        (Reply::new(500, other()), "500 Internal Server Error"),
        (chunked.with("Transfer-Encoding", "chunked"), "closed before the end"),
        (Reply::new(206, other()), "206"),
        (Reply::ok(&packed[..packed.len() - 8]).with("Content-Encoding", "gzip"), "end of file"),
        (Reply::new(204, ""), "204"),
        (Reply::new(304, ""), "without conditions"),
        (Reply::redirect(302, "/vrps"), "redirects"),
        (Reply::ok(other()).with("Content-Encoding", "br"), "content encoding"),
    ] {
        web.set("/vrps", reply);
        vrpd(&daemon, "refresh --config vrpd.toml");
        assert!(wait_for_error(&daemon, cause).contains(&web.url("/vrps")));
        assert_eq!(served(&daemon), Some(sample()), "{cause}");
    }
}

#[test]
fn the_timeout_covers_the_whole_transfer_and_the_worker_is_not_taken_for_hung() {
    let web = Web::http();
    web.set("/vrps", Reply::ok(csv(&numbered(0..100))).dripping(Duration::from_millis(100)));
    let daemon = following(&web.url("/vrps"), "timeout = '4s'\n[limits]\nworker-timeout = '3s'");
    wait_for_error(&daemon, "longer than timeout (4s)");
    assert!(!daemon.log().contains("the worker for source"), "{}", daemon.log());
    assert_eq!(served(&daemon), None);
}

#[test]
fn a_failure_is_retried_long_before_the_next_refresh() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    start(&mut daemon, &format!("{}refresh = '1h'", source("web", &web.url("/vrps"))));
    wait_for_error(&daemon, "404");
    web.set("/vrps", Reply::ok(export::json(&sample())));
    wait_to_serve(&daemon, &sample());
    assert!(web.served().len() < 6, "the attempts do not back off");
}

#[test]
fn age_goes_by_the_data_then_by_last_modified_then_by_the_download() {
    let (web, table) = (Web::http(), numbered([1]));
    let old = httpdate::fmt_http_date(at(now() - 2 * DAY));
    web.set("/vrps", Reply::ok(csv(&table)).with("Last-Modified", &old));
    let daemon = following(&web.url("/vrps"), "");
    wait_for_error(&daemon, "too old");
    let built = now() - 100;
    web.set("/vrps", Reply::ok(made_at(built, &table)).with("Last-Modified", &old));
    wait_until("the data's own date", || first_source(&daemon)["built"] == built);
    web.set("/vrps", Reply::ok(csv(&table)));
    let later = now() + 2;
    wait_until("the date to advance", || first_source(&daemon)["built"].as_u64() >= Some(later));
}

#[test]
fn secrets_in_a_url_reach_only_its_server() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    let url = format!("http://secret1:secret2@{}/vrps?token=secret3", web.address);
    start(&mut daemon, &format!("[[source]]\nfrom = '{url}'\nrefresh = '1s'"));
    let mut shown = String::new();
    for (reply, cause) in [
        (Reply::new(403, "secret3 is wrong"), "403"),
        (Reply::redirect(302, "http://[?token=secret3"), "redirect"),
        (Reply::ok(made_at(now() - 2 * DAY, &numbered([1]))), "too old"),
    ] {
        web.set("/vrps", reply);
        wait_for_error(&daemon, cause);
        shown += &format!("{} {:?}", daemon.status(), vrpd(&daemon, "check --config vrpd.toml"));
    }
    shown += &daemon.log();
    assert!(!shown.contains("secret"), "{shown}");
    assert_eq!(web.served()[0].0.target, "/vrps?token=secret3");
}

#[test]
fn the_last_good_data_outlives_a_restart_with_the_server_down() {
    let web = Web::http();
    web.set("/vrps", Reply::ok(export::json(&sample())));
    let mut daemon = following(&web.url("/vrps"), "");
    let serial = daemon.wait_for_table();
    web.set("/vrps", Reply::new(503, ""));
    daemon.restart(Signal::KILL);
    wait_for_error(&daemon, "503");
    assert_eq!(daemon.wait_for_table(), serial);
    wait_until("the source to be in use", || first_source(&daemon)["in_use"] == true);
    assert_eq!(served(&daemon), Some(sample()));
}
