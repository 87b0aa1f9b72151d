//! A generated RPKI with the size and shape of the live one, on RRDP servers on loopback.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;
use std::{fs, iter};

use anyhow::Result;
use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use crate::support::certs::Authority;
use crate::support::rrdp::Rrdp;
use crate::support::tree::{Ca, DAY, HOUR, unix};
use crate::support::web::{Reply, Web};

pub const REGISTRIES: usize = 5;
pub const SERVERS: usize = 60;
/// The CAs on the registries' servers, and on the next few. All other servers have ten.
const CROWDED: [usize; 9] = [18_000, 10_000, 8_000, 2_500, 1_000, 8_000, 1_400, 400, 120];
/// One CA in a thousand has this many ROAs, and the others six.
const MANY_ROAS: u32 = 1006;
/// The /24s that each ROA may use.
const SLOTS: u32 = 8;
const SLOW: Range<usize> = 56..58;
const DEAD: Range<usize> = 58..60;

/// One server, the CA at its top, and that one's members.
pub struct Repository {
    pub server: Rrdp,
    issuer: Ca,
    members: Vec<Ca>,
}

pub struct Rpki {
    pub repositories: Vec<Repository>,
    /// Of the next ROA that is added.
    next_origin: u32,
    random: Rng,
}

/// A member's key, and the numbers of its ROAs.
type Member = (usize, Range<u32>);

fn address(roa: u32, slot: u32) -> Ipv4Addr {
    Ipv4Addr::from((1 << 24) + ((roa * SLOTS + slot) << 8))
}

fn holder(name: &str, key: usize, server: &Rrdp, roas: Range<u32>) -> Ca {
    let last = Ipv4Addr::from(address(roas.end, 0).to_bits() - 1);
    let ca = Ca::new(name, key).at(&server.place(), &server.notify());
    Ca { ipv4: format!("{}-{last}", address(roas.start, 0)), ..ca }
}

impl Repository {
    fn generate(mut server: Rrdp, number: usize, members: &[Member]) -> Repository {
        let member = |(key, roas): &Member| {
            let mut ca = holder(&format!("member{key}"), *key, &server, roas.clone());
            for roa in roas.clone() {
                let slots = (0..2 + u32::from(roa % 3 == 0)).map(|slot| address(roa, 2 * slot));
                let prefixes = slots.map(|address| format!("{address}/24")).join(" ");
                ca.roa(&format!("{roa:040}.roa"), *key as u32, &prefixes);
            }
            ca.manifest.end = DAY + (*key as i64 * 7) % DAY;
            (ca.issue_manifest(), ca)
        };
        let (files, cas): (Vec<_>, Vec<_>) = members.par_iter().map(member).unzip();
        files.into_iter().for_each(|files| server.put(files));
        let roas = members[0].1.start..members[members.len() - 1].1.end;
        let mut issuer = holder("issuer", 100 + number, &server, roas);
        // Registries hold all addresses, and their manifests end before those of many members.
        if number < REGISTRIES {
            issuer.ipv4 = "0.0.0.0/0".into();
            issuer.manifest.end = DAY + DAY / 2;
        }
        let certificates = cas.par_iter().map(|ca| {
            let mut signer = issuer.clone();
            signer.certify(&format!("{}.cer", ca.name), ca);
            signer.files
        });
        issuer.files = certificates.flatten().collect::<BTreeMap<_, _>>();
        Repository { server, issuer, members: cas }
    }
}

impl Rpki {
    /// Writes `tals/` and `web.pem` in `dir`.
    pub fn generate(dir: &Path, percent: usize) -> Result<Rpki> {
        let authority = Authority::new("web");
        fs::write(dir.join("web.pem"), authority.pem())?;
        fs::create_dir(dir.join("tals"))?;
        let config = authority.issue("127.0.0.1").server(None);
        let mut members = (200..).scan(0, |next, key: usize| {
            let first = *next;
            *next += if key % 1000 == 999 { MANY_ROAS } else { 6 };
            Some((key, first..*next))
        });
        let sizes = CROWDED.into_iter().chain(iter::repeat(10)).take(SERVERS);
        let repositories = sizes.enumerate().map(|(number, size)| {
            let members = members.by_ref().take((size * percent).div_ceil(100)).collect_vec();
            Repository::generate(Rrdp::new(Web::https(config.clone())), number, &members)
        });
        let mut repositories = repositories.collect_vec();
        for number in REGISTRIES..SERVERS {
            let child = Ca { files: BTreeMap::new(), ..repositories[number].issuer.clone() };
            repositories[number % REGISTRIES].issuer.certify(&format!("{number}.cer"), &child);
        }
        for (number, Repository { server, issuer, .. }) in repositories.iter_mut().enumerate() {
            if number < REGISTRIES {
                let anchor = Ca::new("ta", 50 + number).at(&server.place(), &server.notify());
                let mut anchor = Ca { ipv4: "0.0.0.0/0".into(), ..anchor };
                anchor.certify("issuer.cer", issuer);
                server.put(anchor.issue_manifest());
                server.web.set("/ta.cer", Reply::ok(anchor.self_signed()));
                let tal = anchor.tal(&server.web.url("/ta.cer"));
                fs::write(dir.join(format!("tals/registry{number}.tal")), tal)?;
            }
            server.put(issuer.issue_manifest());
            server.pace = SLOW.contains(&number).then_some(Duration::from_millis(10));
            server.commit();
            if DEAD.contains(&number) {
                server.fail();
            }
        }
        Ok(Rpki { repositories, next_origin: 4_200_000_000, random: Rng::with_seed(1) })
    }

    /// The CAs and the ROAs.
    pub fn size(&self) -> [usize; 2] {
        let members = self.repositories.iter().flat_map(|repository| &repository.members);
        let roas = members.clone().map(|ca| ca.files.len() - 1).sum();
        [members.count() + SERVERS + REGISTRIES, roas]
    }

    /// Has a member of this server issue a ROA. Gives its origin, which no other ROA has.
    pub fn add_roa(&mut self, server: usize) -> u32 {
        let Repository { server, members, .. } = &mut self.repositories[server];
        let place = self.random.usize(..members.len());
        let ca = &mut members[place];
        self.next_origin += 1;
        let first = ca.ipv4.split('-').next().unwrap_or_default().to_owned();
        ca.roa("new.roa", self.next_origin, &format!("{first}/24"));
        renew(ca, server);
        self.next_origin
    }

    /// One event: mostly a member's new manifest and CRL, at times with a ROA, and at times a
    /// member's new certificate. Gives its server and the number of its objects.
    pub fn churn(&mut self) -> (usize, usize) {
        let sizes = self.repositories[..DEAD.start].iter().map(|own| own.members.len());
        let mut place = self.random.usize(..sizes.clone().sum::<usize>());
        let number = sizes
            .take_while(|&size| place.checked_sub(size).map(|rest| place = rest).is_some())
            .count();
        let Repository { server, issuer, members } = &mut self.repositories[number];
        let ca = &mut members[place];
        match self.random.u8(..100) {
            0 => {
                issuer.issuing.end += HOUR;
                issuer.certify(&format!("{}.cer", ca.name), ca);
                renew(issuer, server);
            }
            1..=10 => _ = self.add_roa(number),
            _ => {
                renew(ca, server);
                return (number, 2);
            }
        }
        (number, 3)
    }
}

fn renew(ca: &mut Ca, server: &mut Rrdp) {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() - unix(0);
    ca.manifest = (now as i64 - HOUR).max(ca.manifest.start + 1)..ca.manifest.end + HOUR;
    server.put(ca.issue_manifest());
}
