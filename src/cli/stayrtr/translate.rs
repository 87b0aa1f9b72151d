//! What each flag means as configuration.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use log::LevelFilter;
use sha_crypt::{PasswordHasher, ShaCrypt};

use super::address;
use super::flags::{DEFAULT_CACHE, Flags};
use crate::config::{
    Authentication, Config, Listen, Location, OrOff, Password, Protection, Rtr, Secret, Source,
    Span, Status, TcpKey, Transport,
};
use crate::rtr::Version;
use crate::slurm::Strictness;

/// StayRTR waits for a slow router for ever, so a short -rtr.retry must not cut one off.
const LEAST_STALL_TIMEOUT: Span = Span::secs(600);

pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

struct Translator<'a> {
    flags: &'a Flags,
    environment: Environment<'a>,
    warnings: Vec<String>,
}

/// The configuration, not yet completed, and warnings about where it departs from the flags.
pub fn translate(flags: &Flags, environment: Environment) -> Result<(Config, Vec<String>)> {
    let mut translator = Translator { flags, environment, warnings: flags.ignored().collect() };
    Ok((translator.config()?, translator.warnings))
}

impl Translator<'_> {
    fn config(&mut self) -> Result<Config> {
        let cache = self.cache()?;
        let source = self.source(&cache)?;
        let mut config = Config {
            state_dir: self.path("state-dir"),
            status: self.status(&source.from, cache)?,
            rtr: self.rtr(),
            listeners: self.listeners()?,
            ..Config::default()
        };
        if let Some(slurm) = self.flags.text("slurm") {
            let slurm: Location = slurm.parse().map_err(|cause| anyhow!("-slurm: {cause}"))?;
            config.slurm_options.strictness = Strictness::Lenient;
            if let Some(url) = slurm.url() {
                config.slurm_options.refresh = source.refresh();
                config.slurm_options.allow_http = url.scheme() == "http";
            }
            config.slurm.push(slurm);
        }
        config.sources.push(source);
        config.log.level = self.log_level();
        config.limits.stall_timeout =
            Some(LEAST_STALL_TIMEOUT).filter(|&least| config.stall_timeout() < least);
        Ok(config)
    }

    fn cache(&self) -> Result<String> {
        let cache = self.flags.text("cache").context("-cache is empty")?;
        Ok(self
            .variable("STAYRTR_CACHE")
            .filter(|_| cache == DEFAULT_CACHE)
            .unwrap_or(cache.into()))
    }

    fn source(&mut self, cache: &str) -> Result<Source> {
        let mut source = Source::new(cache.parse().map_err(|cause| anyhow!("-cache: {cause}"))?);
        source.refresh = Some(self.seconds("refresh", 1..=86_400));
        if !self.flags.is_on("checktime") {
            source.max_age = Some(OrOff(None));
        }
        let max_shrink = self.flags.text("max.shrink").unwrap_or("off").parse();
        source.max_shrink = max_shrink.map_err(|cause| anyhow!("-max.shrink: {cause}"))?;
        source.allow_empty = true;
        Ok(source)
    }

    fn status(&self, from: &Location, cache: String) -> Result<Status> {
        let route = |name| self.flags.text(name).unwrap_or_default().to_owned();
        Ok(Status {
            http: self.address("metrics.addr")?,
            metrics_path: route("metrics.path"),
            export_path: route("export.path"),
            update_endpoint: self.flags.is_on("update.endpoint"),
            stayrtr: true,
            // Dashboards know the path as it was typed.
            stayrtr_path_label: from.path().is_some_and(|path| path.is_relative()).then_some(cache),
            ..Status::default()
        })
    }

    /// StayRTR passes on any timers, though routers may refuse them (RFC 8210 section 6).
    fn rtr(&mut self) -> Rtr {
        let mut rtr = Rtr::default();
        for (name, timer, range) in [
            ("rtr.refresh", &mut rtr.refresh, 1..=86_400),
            ("rtr.retry", &mut rtr.retry, 1..=7200),
            ("rtr.expire", &mut rtr.expire, 600..=172_800),
        ] {
            if self.flags.number(name) != 0 {
                *timer = self.seconds(name, range);
            }
        }
        for (name, timer) in [("rtr.refresh", &mut rtr.refresh), ("rtr.retry", &mut rtr.retry)] {
            if *timer >= rtr.expire {
                let half = rtr.expire.0.as_secs() / 2;
                self.warnings
                    .push(format!("-{name} must be shorter than -rtr.expire; using {half}"));
                *timer = Span::secs(half);
            }
        }
        if !self.flags.is_on("notifications") {
            rtr.notify_interval = OrOff(None);
        }
        rtr
    }

    fn listeners(&mut self) -> Result<Vec<Listen>> {
        let version = u8::try_from(self.flags.number("protocol"))
            .ok()
            .and_then(|n| Version::try_from(n).ok());
        let version = version.context("-protocol: the versions are 0, 1 and 2")?;
        let mut listeners = Vec::new();
        for (name, transport) in
            [("bind", Transport::Tcp), ("tls.bind", Transport::Tls), ("ssh.bind", Transport::Ssh)]
        {
            let Some(address) = self.address(name)? else { continue };
            let mut listen = Listen {
                min_version: if self.flags.is_on("enforce.version") {
                    version
                } else {
                    Version::V0
                },
                answer_lower: !self.flags.is_on("enforce.version"),
                max_version: version,
                router_keys: !self.flags.is_on("disable.bgpsec"),
                aspa: !self.flags.is_on("disable.aspa"),
                ..Listen::new(transport, address)
            };
            match transport {
                Transport::Tcp => self.tcp(&mut listen),
                Transport::Tls => {
                    listen.certificate =
                        Some(self.path("tls.cert").context("-tls.bind needs -tls.cert")?);
                    listen.key = self.path("tls.key");
                }
                Transport::Ssh => self.ssh(&mut listen)?,
            }
            listeners.push(listen);
        }
        ensure!(
            !listeners.is_empty(),
            "there is nothing to listen on; give -bind, -tls.bind or -ssh.bind"
        );
        Ok(listeners)
    }

    fn tcp(&self, listen: &mut Listen) {
        let key = self.flags.text("tcp.md5.password").map(String::from);
        if let Some(key) = key.or_else(|| self.variable("STAYRTR_TCP_MD5_PASSWORD")) {
            listen.protection = Some(Protection::Md5);
            listen.tcp_key = Some(TcpKey { text: Some(Secret(key)), ..TcpKey::default() });
        }
    }

    fn ssh(&self, listen: &mut Listen) -> Result<()> {
        listen.host_keys.extend(self.path("ssh.key"));
        let inherited = |name| {
            ["STAYRTR", "GORTR"]
                .iter()
                .find_map(|program| self.variable(&format!("{program}_{name}")))
        };
        if self.flags.is_on("ssh.method.password") {
            let password = self.flags.text("ssh.auth.password").map(String::from);
            let password = password
                .or_else(|| inherited("SSH_PASSWORD"))
                .context("-ssh.method.password needs -ssh.auth.password or STAYRTR_SSH_PASSWORD")?;
            let hash = ShaCrypt::default()
                .hash_password(password.as_bytes())
                .map_err(|cause| anyhow!("cannot hash the SSH password: {cause}"))?;
            let user = Some(self.flags.text("ssh.auth.user").unwrap_or_default().into());
            listen.password =
                Some(Password { user, hash: Some(Secret(hash.as_str().into())), file: None });
        }
        if !self.flags.is_on("ssh.method.key") {
            if listen.password.is_none() {
                listen.authentication = Authentication::None;
            }
        } else if self.flags.is_on("ssh.auth.key.bypass") {
            listen.authentication = Authentication::AnyKey;
        } else if let Some(file) = self.path("ssh.auth.key.file") {
            listen.authorized_keys = Some(file);
        } else {
            let text = inherited("SSH_AUTHORIZEDKEYS").unwrap_or_default();
            let lines = text
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty() && !line.starts_with('#'));
            listen.keys = lines.map(String::from).collect();
            ensure!(
                !listen.keys.is_empty() || listen.password.is_some(),
                "-ssh.method.key needs -ssh.auth.key.file or STAYRTR_SSH_AUTHORIZEDKEYS"
            );
        }
        Ok(())
    }

    fn log_level(&mut self) -> LevelFilter {
        match self.flags.text("loglevel").unwrap_or_default().to_lowercase().as_str() {
            "panic" | "fatal" => LevelFilter::Off,
            "warning" => LevelFilter::Warn,
            "trace" => LevelFilter::Debug,
            name => name.parse().unwrap_or_else(|_| {
                self.warnings.push(format!("-loglevel: there is no level {name:?}; using info"));
                LevelFilter::Info
            }),
        }
    }

    fn seconds(&mut self, name: &str, range: RangeInclusive<i64>) -> Span {
        let (asked, (least, most)) = (self.flags.number(name), range.into_inner());
        let taken = asked.clamp(least, most);
        if taken != asked {
            self.warnings
                .push(format!("-{name} must be between {least} and {most}; using {taken}"));
        }
        Span::secs(taken.unsigned_abs())
    }

    fn address(&self, name: &str) -> Result<Option<SocketAddr>> {
        let resolve = |text| address::resolve(text).with_context(|| format!("-{name} {text}"));
        self.flags.text(name).map(resolve).transpose()
    }

    fn path(&self, name: &str) -> Option<PathBuf> {
        self.flags.text(name).map(PathBuf::from)
    }

    fn variable(&self, name: &str) -> Option<String> {
        (self.environment)(name).filter(|value| !value.is_empty())
    }
}
