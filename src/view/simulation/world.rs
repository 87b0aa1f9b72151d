//! What a simulated daemon is given: records, places to read them from, SLURM and configurations.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use fastrand::Rng;
use ipnet::IpNet;
use itertools::Itertools;

use crate::config::{OnStale, Percent, Span};
use crate::payload::{Asn, Aspa, Dataset, Entry, RouterKey, Ski, Table, Timestamp, Vrp};
use crate::view::settings::Retention;
use crate::view::{Settings, SourceSettings, Texts, ViewSettings};

/// Places 0 and 1 are files or URLs, and 2 and 3 are upstream caches.
pub const PLACES: usize = 4;
pub const EXPIRE: u32 = 600;
pub const SHRINK_HOLD: u32 = 200;
pub const MAX_SHRINK: usize = 40;
pub const SLURM_LOCATIONS: [&str; 2] = ["local.slurm", "https://slurm.example/"];
const VRPS: u8 = 10;

/// A record in a few bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Vrp(u8),
    Key,
    /// One provider of the only customer.
    Provider(u8),
}

pub type Items = BTreeSet<Item>;

pub fn is_upstream(place: usize) -> bool {
    place >= 2
}

fn vrp(number: u8) -> Vrp {
    let prefix = match number % 4 {
        0 => IpNet::new(Ipv6Addr::new(0x2001, 0xdb8, number.into(), 0, 0, 0, 0, 0).into(), 48),
        _ => IpNet::new(Ipv4Addr::new(10, number, 0, 0).into(), 16),
    };
    Vrp::new(prefix.unwrap(), None, Asn(number.into())).unwrap()
}

fn key() -> RouterKey {
    RouterKey { ski: Ski([1; 20]), spki: [1; 91], asn: Asn(100) }
}

pub fn items_of(table: &Table) -> Items {
    let vrps = table.vrps().iter().map(|vrp| Item::Vrp(vrp.asn().0 as u8));
    let providers = table.aspas().iter().flat_map(Aspa::providers);
    let providers = providers.map(|provider| Item::Provider(provider.0 as u8));
    vrps.chain(table.keys().iter().map(|_| Item::Key)).chain(providers).collect()
}

/// What a place holds at one time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content {
    pub revision: u32,
    pub date: Option<u32>,
    /// With their expiry times.
    pub items: BTreeMap<Item, u32>,
}

impl Content {
    /// A small change, or now and then a large one.
    pub fn next(&self, place: usize, revision: u32, time: u32, random: &mut Rng) -> Content {
        let mut items = self.items.clone();
        let changes = match random.u8(..12) {
            0 => 0,
            _ if items.is_empty() => random.usize(1..25),
            _ => random.usize(1..3),
        };
        match random.u8(..10) {
            _ if changes == 0 => items.clear(),
            0 | 1 => items.retain(|_, _| random.u8(..3) == 0),
            _ => {}
        }
        for _ in 0..changes {
            let item = match random.u8(..VRPS + 3) {
                VRPS => Item::Key,
                number if number > VRPS && is_upstream(place) => Item::Provider(place as u8),
                number if number > VRPS => Item::Provider(number),
                number => Item::Vrp(number),
            };
            let lifetime = random.choice([15, 50, 400, 100_000, 100_000, 100_000]).unwrap();
            let expires = if is_upstream(place) { u32::MAX } else { time + lifetime };
            if items.insert(item, expires).is_some() && random.u8(..4) == 0 {
                items.remove(&item);
            }
        }
        let dates = [None, Some(time), Some(time), Some(time - 250), Some(time + 500)];
        Content {
            revision,
            date: random.choice(dates).unwrap().filter(|_| !is_upstream(place)),
            items,
        }
    }

    pub fn dataset(&self) -> Dataset {
        let mut data = Dataset::default();
        let anchor = crate::payload::Anchor::UNKNOWN;
        for (&item, &expires) in &self.items {
            let expires = Timestamp(expires);
            match item {
                Item::Vrp(number) => data.vrps.push(Entry { record: vrp(number), anchor, expires }),
                Item::Key => data.keys.push(Entry { record: key(), anchor, expires }),
                Item::Provider(asn) => {
                    let record = Aspa::new(Asn(200), vec![Asn(asn.into())]).unwrap();
                    data.aspas.push(Entry { record, anchor, expires });
                }
            }
        }
        data.normalise();
        data
    }
}

/// What one SLURM location says.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rules {
    pub filtered_vrp: Option<u8>,
    pub asserted_vrp: Option<u8>,
    pub filters_key: bool,
    pub filters_aspa: bool,
    pub asserts_provider: bool,
}

impl Rules {
    /// The two locations never overlap.
    pub fn random(location: usize, random: &mut Rng) -> Rules {
        let mut vrp = || random.bool().then(|| 2 * random.u8(..VRPS / 2) + location as u8);
        Rules {
            filtered_vrp: vrp(),
            asserted_vrp: vrp(),
            filters_key: location == 0 && random.bool(),
            filters_aspa: location == 1 && random.bool(),
            asserts_provider: location == 1 && random.bool(),
        }
    }

    pub fn texts(&self, location: usize) -> Texts {
        let entry =
            |is_there: bool, text: &str| if is_there { text.to_owned() } else { String::new() };
        let filter =
            self.filtered_vrp.map(|number| format!(r#"{{"prefix":"{}"}}"#, vrp(number).prefix()));
        let assertion = self
            .asserted_vrp
            .map(|number| format!(r#"{{"prefix":"{}","asn":{number}}}"#, vrp(number).prefix()));
        let text = format!(
            r#"{{"slurmVersion":2,
            "validationOutputFilters":{{"prefixFilters":[{}],"bgpsecFilters":[{}],"aspaFilters":[{}]}},
            "locallyAddedAssertions":
                {{"prefixAssertions":[{}],"bgpsecAssertions":[],"aspaAssertions":[{}]}}}}"#,
            filter.unwrap_or_default(),
            entry(self.filters_key, r#"{"asn":100}"#),
            entry(self.filters_aspa, r#"{"customerAsn":200}"#),
            assertion.unwrap_or_default(),
            entry(self.asserts_provider, r#"{"customerAsn":200,"providerAsns":[99]}"#),
        );
        vec![(SLURM_LOCATIONS[location].into(), text)]
    }
}

/// One `[[source]]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Source {
    pub name: u8,
    pub preference: u32,
    pub is_supplement: bool,
    pub max_age: Option<u32>,
    pub keeps_stale: bool,
    pub check_expiry: bool,
    pub is_guarded: bool,
}

impl Source {
    fn random(name: u8, random: &mut Rng) -> Source {
        Source {
            name,
            preference: random.u32(1..3),
            is_supplement: random.u8(..5) == 0,
            max_age: random.choice([None, Some(300), Some(300), Some(3000)]).unwrap(),
            keeps_stale: random.u8(..5) == 0,
            check_expiry: random.u8(..5) > 0,
            is_guarded: random.u8(..5) > 0,
        }
    }
}

/// One `[[view]]`.
#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub places: BTreeSet<usize>,
    pub has_slurm: bool,
}

/// A configuration. Sources are kept by the place that they read.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub sources: BTreeMap<usize, Source>,
    pub views: Vec<View>,
}

impl Config {
    pub fn random(random: &mut Rng) -> Config {
        let view = |_| View { places: (0..PLACES).collect(), has_slurm: random.bool() };
        let views = (0..2).map(view).collect_vec();
        let mut config = Config { sources: BTreeMap::new(), views };
        config.views.truncate(random.usize(1..=2));
        (0..random.usize(2..6)).for_each(|_| config.add_or_retune(random));
        config
    }

    fn add_or_retune(&mut self, random: &mut Rng) {
        let place = random.usize(..PLACES);
        let name = self.sources.get(&place).map_or_else(|| self.free_name(random), |old| old.name);
        self.sources.insert(place, Source::random(name, random));
    }

    fn free_name(&self, random: &mut Rng) -> u8 {
        let is_free = |name: &u8| self.sources.values().all(|source| source.name != *name);
        random.choice((0..6).filter(is_free).collect_vec()).unwrap()
    }

    /// Adds, drops, renames or retunes.
    pub fn edited(&self, random: &mut Rng) -> Config {
        let mut new = self.clone();
        for _ in 0..random.usize(1..3) {
            let place = random.usize(..PLACES);
            let view = random.usize(..new.views.len());
            let name = new.free_name(random);
            match random.u8(..8) {
                0 | 1 => drop(new.sources.remove(&place)),
                2 | 3 => new.sources.get_mut(&place).into_iter().for_each(|old| old.name = name),
                4 if !new.views[view].places.remove(&place) => {
                    new.views[view].places.insert(place);
                }
                4 => {}
                5 => new.views[view].has_slurm ^= true,
                _ => new.add_or_retune(random),
            }
        }
        new
    }

    /// The places of a view's sources.
    pub fn listed(&self, view: usize) -> BTreeSet<usize> {
        self.sources
            .keys()
            .copied()
            .filter(|place| self.views[view].places.contains(place))
            .collect()
    }

    pub fn name(&self, place: usize) -> String {
        self.sources[&place].name.to_string()
    }

    pub fn settings(&self) -> Settings {
        let source = |(&place, source): (&usize, &Source)| SourceSettings {
            name: self.name(place),
            from: place.to_string(),
            identity: place as u64,
            is_upstream: is_upstream(place),
            is_irr: false,
            is_supplement: source.is_supplement,
            preference: source.preference,
            max_age: source.max_age.map(|age| Span::secs(age.into())),
            on_stale: if source.keeps_stale { OnStale::Keep } else { OnStale::Withdraw },
            check_expiry: source.check_expiry,
            max_shrink: source.is_guarded.then_some(Percent(MAX_SHRINK as u8)),
            shrink_hold: Span::secs(SHRINK_HOLD.into()),
            allow_empty: source.is_supplement,
            is_drop_in: false,
        };
        let view = |(number, view): (usize, &View)| ViewSettings {
            name: number.to_string(),
            sources: self.listed(number).into_iter().map(|place| self.name(place)).collect(),
            slurm: SLURM_LOCATIONS
                .iter()
                .filter(|_| view.has_slurm)
                .map(|key| key.to_string())
                .collect(),
            ..ViewSettings::default()
        };
        Settings {
            sources: self.sources.iter().map(source).collect(),
            views: self.views.iter().enumerate().map(view).collect(),
            retention: Retention { age: Duration::from_secs(3000), bytes: 1000 },
        }
    }
}
