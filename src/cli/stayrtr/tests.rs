use std::path::Path;

use super::flags::Flags;
use super::{address, print, translate};
use crate::config::{Authentication, Config};
use crate::rtr::{Timers, Version};

fn parse(line: &str) -> anyhow::Result<Flags> {
    Flags::parse(line.split_whitespace().map(Into::into))
}

fn translated(line: &str, variables: &[(&str, &str)]) -> (Config, Vec<String>) {
    let environment =
        |name: &str| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.into());
    let (config, warnings) = translate::translate(&parse(line).unwrap(), &environment).unwrap();
    (config.complete(Path::new("/srv")).unwrap(), warnings)
}

#[test]
fn flags_follow_the_syntax_of_go() {
    let flags =
        parse("--bind=a=b -cache -x -checktime=F --disable.aspa -refresh 1 -refresh 0600 --")
            .unwrap();
    assert_eq!((flags.text("bind"), flags.text("cache")), (Some("a=b"), Some("-x")));
    assert!(!flags.is_on("checktime") && flags.is_on("disable.aspa"));
    assert_eq!(flags.number("refresh"), 384);
    for line in [
        "x",
        "-",
        "-- -etag",
        "---etag",
        "-etag false",
        "-etag=no",
        "-bind",
        "-refresh 1m",
        "-refresh=--1",
    ] {
        assert!(parse(line).is_err(), "{line}");
    }
}

#[test]
fn addresses_follow_go() {
    for text in [":8282", "0.0.0.0:8282", "[::]:8282"] {
        let address = address::resolve(text).unwrap();
        assert!(address.ip().is_unspecified() && address.port() == 8282, "{text}");
    }
    assert_eq!(address::resolve("localhost:323").unwrap().to_string(), "127.0.0.1:323");
    assert_eq!(address::resolve("[::1]:323").unwrap().to_string(), "[::1]:323");
    assert!(address::resolve("8282").is_err() && address::resolve(":65536").is_err());
}

#[test]
fn the_environment_yields_to_flags() {
    let variables =
        [("STAYRTR_CACHE", "env.json"), ("GORTR_SSH_AUTHORIZEDKEYS", "one\n\n# note\ntwo\n")];
    let (config, _) = translated("-ssh.bind :22 -ssh.method.key", &variables);
    assert_eq!(config.sources[0].from.to_string(), "/srv/env.json");
    assert_eq!(config.listeners[1].keys, ["one", "two"]);
    let (config, _) = translated("-cache flag.json -ssh.bind :22", &variables);
    assert_eq!(config.sources[0].from.to_string(), "/srv/flag.json");
    assert_eq!(config.listeners[1].authentication, Authentication::None);
}

#[test]
fn versions_are_those_asked_for() {
    for (line, least, most) in
        [("", 0, 1), ("-protocol 2", 0, 2), ("-protocol 1 -enforce.version", 1, 1)]
    {
        let listen = &translated(line, &[]).0.listeners[0];
        assert_eq!(
            [listen.min_version, listen.max_version],
            [least, most].map(|at| Version::ALL[at])
        );
    }
}

#[test]
fn what_cannot_be_done_is_a_warning() {
    for (line, [refresh, retry, expire], count) in [
        ("-rtr.refresh 0 -etag -verify=false", [3600, 600, 7200], 0),
        ("-rtr.refresh 7200", [3600, 600, 7200], 1),
        ("-rtr.expire 60 -rtr.retry -5", [300, 1, 600], 3),
        ("-verify -useserial full -maxconn 9 -loglevel loud -refresh 0", [3600, 600, 7200], 5),
    ] {
        let (config, warnings) = translated(line, &[]);
        assert_eq!(config.rtr.timers(), Timers { refresh, retry, expire }, "{line}");
        assert_eq!(warnings.len(), count, "{warnings:?}");
    }
}

#[test]
fn the_printed_configuration_is_the_same_and_short() {
    let everything = "-cache a.json -slurm http://localhost/s -refresh 5 -checktime=0 -notifications=0 \
        -tcp.md5.password md5 -tls.bind :324 -tls.cert c -tls.key k -ssh.bind :22 -ssh.method.password \
        -ssh.auth.password hunter2 -ssh.method.key -ssh.auth.key.file keys -protocol 2 -enforce.version \
        -disable.bgpsec -rtr.retry 9 -export.path= -metrics.path /m -update.endpoint -loglevel debug -state-dir s";
    for line in ["", everything] {
        let (config, _) = translated(line, &[]);
        let text = print::toml(&config).unwrap();
        let loaded: Config = toml::from_str(&text).unwrap();
        assert_eq!(loaded.complete(Path::new("/elsewhere")).unwrap(), config);
        assert!(
            ["hunter2", "history", "send-id", "view"].iter().all(|word| !text.contains(word)),
            "{text}"
        );
    }
}
