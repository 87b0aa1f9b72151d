//! Certificates and proxies.

use super::*;
use crate::support::certs::Authority;
use crate::support::export::{self, sample};
use crate::support::web::{Reply, Web};

fn with_export(web: Web) -> Web {
    web.set("/vrps", Reply::ok(export::json(&sample())));
    web
}

/// Trusts `ca` through `ca-file`.
fn following(web: &Web, ca: &Authority, keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write("ca.pem", ca.pem());
    start(
        &mut daemon,
        &format!("{}refresh = '1s'\nca-file = 'ca.pem'\n{keys}", source("web", &web.url("/vrps"))),
    );
    daemon
}

#[test]
fn ca_file_decides_whom_to_trust_and_is_read_again() {
    let ca = Authority::new("right");
    let web = with_export(Web::https(ca.issue("127.0.0.1").server(None)));
    let daemon = following(&web, &Authority::new("wrong"), "");
    wait_for_error(&daemon, "unknown authority");
    daemon.write("ca.pem", "not a certificate");
    wait_for_error(&daemon, "ca.pem holds no certificate");
    assert!(web.served().is_empty());
    daemon.write("ca.pem", ca.pem());
    wait_to_serve(&daemon, &sample());
}

#[test]
fn the_system_roots_count_only_without_ca_file() {
    let ca = Authority::new("system");
    let web = with_export(Web::https(ca.issue("127.0.0.1").server(None)));
    let (mut daemon, url) = (Daemon::new(), web.url("/vrps"));
    daemon.write("system.pem", ca.pem());
    daemon.write("own.pem", Authority::new("own").pem());
    let config = format!("{}ca-file = 'own.pem'{}", source("own", &url), source("system", &url));
    start_with(&mut daemon, &config, &["SSL_CERT_FILE=system.pem"]);
    wait_for_error(&daemon, "unknown authority");
    wait_to_serve(&daemon, &sample());
}

#[test]
fn a_certificate_for_another_name_is_refused() {
    let ca = Authority::new("ca");
    let web = with_export(Web::https(ca.issue("other.example").server(None)));
    wait_for_error(&following(&web, &ca, ""), "not valid for name");
    assert!(web.served().is_empty());
}

#[test]
fn a_client_certificate_is_presented_and_read_again() {
    let ca = Authority::new("ca");
    let web = with_export(Web::https(ca.issue("127.0.0.1").server(Some(&ca))));
    let (right, wrong) =
        (ca.issue("cache.example"), Authority::new("other").issue("cache.example"));
    let mut daemon = Daemon::new();
    daemon.write("ca.pem", ca.pem());
    daemon.write("cert.pem", wrong.cert);
    daemon.write("key.pem", wrong.key);
    let keys =
        "refresh = '1s'\nca-file = 'ca.pem'\nclient-cert = 'cert.pem'\nclient-key = 'key.pem'";
    start(&mut daemon, &(source("web", &web.url("/vrps")) + keys));
    wait_for_error(&daemon, "/vrps");
    daemon.write("cert.pem", right.cert);
    wait_for_error(&daemon, "key.pem does not belong to");
    assert!(web.served().is_empty());
    daemon.write("key.pem", right.key);
    wait_to_serve(&daemon, &sample());
}

#[test]
fn a_redirect_from_https_to_http_is_refused() {
    let ca = Authority::new("ca");
    let (plain, secure) =
        (with_export(Web::http()), Web::https(ca.issue("127.0.0.1").server(None)));
    secure.set("/vrps", Reply::redirect(302, &plain.url("/vrps")));
    wait_for_error(&following(&secure, &ca, ""), "from https to http");
    assert!(plain.served().is_empty());
}

#[test]
fn the_proxy_variables_choose_the_route() {
    let ca = Authority::new("ca");
    let (plain, secure) =
        (with_export(Web::http()), with_export(Web::https(ca.issue("127.0.0.1").server(None))));
    for (web, variable, exempt, is_proxied) in [
        (&secure, "HTTPS_PROXY", "", true),
        (&plain, "http_proxy", "other.example", true),
        (&plain, "ALL_PROXY", "", true),
        (&secure, "HTTP_PROXY", "", false),
        (&secure, "https_proxy", "other.example, 127.0.0.0/8", false),
    ] {
        let (proxy, mut daemon) = (Web::proxy_to(web), Daemon::new());
        daemon.write("ca.pem", ca.pem());
        let variables =
            [format!("{variable}=http://u:p@{}", proxy.address), format!("NO_PROXY={exempt}")];
        let config = source("web", &web.url("/vrps")) + "ca-file = 'ca.pem'";
        start_with(&mut daemon, &config, &[&variables[0], &variables[1]]);
        wait_to_serve(&daemon, &sample());
        assert_eq!(!proxy.served().is_empty(), is_proxied, "{variables:?}");
        for (request, _) in proxy.served() {
            assert_eq!(request.target, web.address.to_string());
            assert_eq!(request.header("proxy-authorization"), Some("Basic dTpw"));
        }
    }
}
