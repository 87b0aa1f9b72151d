//! Three replicas of two upstreams, over links that delay and break, and routers that move.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::daemon::{Disk, now};
use super::oracle::{Coverage, Time, note};
use super::routers::{POLICY, Router};
use super::upstream::Upstream;
use super::world::{Items, items_of};
use crate::config::{Config, Source, View};
use crate::payload::{Dataset, Diff};
use crate::rtr::cache::{CacheSession, Notify};
use crate::rtr::router::{self, Position, RouterSession};
use crate::rtr::{Content, Dialect, Serial, Version};
use crate::view::{Data, Event, Lease, Machine, Origin, ServedTable, Settings};

const VIEW: &str = "replica";
const UPSTREAMS: [&str; 2] = ["first", "second"];
const STEPS: usize = 60;
const LONGEST_DELAY: u32 = 3;

/// What goes wrong in a history, besides delays, short partitions and restarts of replicas.
#[derive(Clone, Copy, PartialEq)]
enum Trouble {
    /// No router may then get a Cache Reset from a replica that reaches its upstream.
    Nothing,
    /// Upstreams stay away, and come back with other session IDs.
    Failovers,
    /// The upstream gives its serials to other tables. Only a replica that has seen both can tell,
    /// so replicas keep their state and routers do not move.
    Reuse,
}

/// A replica's connection to one upstream.
struct Link {
    session: RouterSession,
    /// The upstream's end, while it is open.
    cache: Option<CacheSession>,
    /// What the upstream has sent, and when each part arrives.
    in_flight: VecDeque<(u32, Vec<u8>)>,
    broken_until: u32,
}

/// One daemon.
struct Replica {
    machine: Machine,
    disk: Disk,
    links: Vec<Link>,
}

/// One seeded run.
struct World {
    trouble: Trouble,
    random: Rng,
    time: Time,
    start: Instant,
    upstreams: Vec<Upstream>,
    replicas: Vec<Replica>,
    /// Each with the place of its replica.
    routers: Vec<(Router, usize)>,
    /// The table that each session ID and serial has stood for.
    names: HashMap<(usize, u16, Serial), Items>,
    coverage: Coverage,
}

fn settings(upstreams: usize) -> Settings {
    let source = |(preference, name): (u32, &&str)| Source {
        name: name.to_string(),
        preference,
        ..Source::new(format!("tcp://{name}:323").parse().unwrap())
    };
    Settings::of(&Config {
        sources: (0..).zip(&UPSTREAMS[..upstreams]).map(source).collect(),
        views: vec![View { replica: true, ..View::new(VIEW, Vec::new()) }],
        ..Config::default()
    })
}

impl Link {
    fn new(last: Option<&Data>) -> Link {
        let hour = Duration::from_secs(3600);
        let mut session = RouterSession::new(router::Settings {
            max_version: Version::V2,
            dialect: Dialect::Rfc,
            max_records: 1000,
            patience: hour,
            poll_interval: hour,
            max_refresh: None,
        });
        let lease = last.and_then(|data| data.metadata.lease);
        for (data, lease) in last.into_iter().zip(lease) {
            let table = router::HeldTable::new(data.records.clone(), data.metadata.counts);
            session.resume(lease.position, Some(table));
        }
        session.audit(lease.and_then(|lease| lease.reused));
        Link { session, cache: None, in_flight: VecDeque::new(), broken_until: 0 }
    }

    fn close(&mut self, name: &str) -> Event {
        self.cache = None;
        self.in_flight.clear();
        self.session.closed(String::new());
        Event::failure(name, "the connection broke".into())
    }

    /// Lets bytes flow for one second. Gives the last report, since a newer replaces an older one.
    fn run(
        &mut self,
        upstream: &Upstream,
        name: &str,
        world: (Time, Instant, u32),
    ) -> Option<Event> {
        let (time, instant, delay) = world;
        if time.real < self.broken_until {
            return Some(self.close(name));
        }
        let cache = self.cache.get_or_insert_with(|| {
            self.session.connected(instant);
            CacheSession::default()
        });
        if let Notify::Send(pdu) = cache.notify(instant, &POLICY, upstream) {
            self.in_flight.push_back((time.real + delay, pdu));
        }
        let mut report = None;
        loop {
            let query = self.session.take_output();
            self.in_flight
                .extend(upstream.answer(cache, &query).map(|reply| (time.real + delay, reply)));
            if self.in_flight.front().is_none_or(|(due, _)| *due > time.real) {
                return report;
            }
            self.session.feed(&self.in_flight.pop_front()?.1);
            while let Some(event) = self.session.poll(instant).transpose() {
                match event {
                    Ok(router::Event::Synced(_)) => {
                        report = Some(Event::answer(name, data(&self.session, time)));
                    }
                    Ok(_) => {}
                    Err(_) => return Some(self.close(name)),
                }
            }
        }
    }
}

fn data(session: &RouterSession, time: Time) -> Data {
    let position = session.position().unwrap();
    let origin = Origin { from: String::new(), date: None, revision: format!("{position:?}") };
    let mut data = Data::new(Dataset::of(&session.table(), Default::default()), origin, now(time));
    data.metadata.lease = Some(Lease {
        position,
        max_version: Some(Version::V2),
        expire: 7200,
        is_flushed: false,
        reused: session.reused(),
    });
    data
}

impl Replica {
    fn boot(mut disk: Disk, upstreams: usize, time: Time, random: &mut Rng) -> Replica {
        let mut machine = disk.boot(time, random);
        machine.step(vec![Event::Configure(settings(upstreams))], now(time));
        let stored = |name| machine.state().sources[&machine.source_id(name)?].data.as_ref();
        let links = UPSTREAMS[..upstreams].iter().map(|name| Link::new(stored(name))).collect();
        Replica { machine, disk, links }
    }

    /// Its table, and the place of the upstream that it is of.
    fn served(&self) -> Option<(ServedTable, usize)> {
        let table = self.machine.served_table(VIEW)?;
        let source = self.machine.view_status(&self.machine.settings().views[0]).in_use.pop()?;
        Some((table, UPSTREAMS.iter().position(|name| *name == source)?))
    }
}

impl World {
    fn new(seed: u64) -> World {
        let mut random = Rng::with_seed(seed);
        let trouble = [Trouble::Nothing, Trouble::Failovers, Trouble::Reuse][seed as usize % 3];
        let count = if trouble == Trouble::Failovers { 2 } else { 1 };
        let time = Time { wall: 1_000_000, real: 1000 };
        // Most caches count from 0.
        let first =
            if trouble == Trouble::Nothing { Serial::random(&mut random) } else { Serial(0) };
        let upstreams = (0..count).map(|_| Upstream::new(first, &mut random)).collect();
        let replicas =
            (0..3).map(|_| Replica::boot(Disk::default(), count, time, &mut random)).collect();
        let routers =
            (0..6).map(|place| (Router::new(Version::ALL[place / 2]), place % 3)).collect();
        let (names, coverage) = Default::default();
        let start = Instant::now();
        World { trouble, random, time, start, upstreams, replicas, routers, names, coverage }
    }

    fn pass_second(&mut self) {
        self.time = Time { wall: self.time.wall + 1, real: self.time.real + 1 };
        let instant = self.start + Duration::from_secs(self.time.real.into());
        for (place, replica) in self.replicas.iter_mut().enumerate() {
            let mut events = Vec::new();
            for (link, upstream, name) in
                itertools::izip!(&mut replica.links, &self.upstreams, UPSTREAMS)
            {
                let delay = self.random.u32(..2 * LONGEST_DELAY).saturating_sub(LONGEST_DELAY);
                events.extend(link.run(upstream, name, (self.time, instant, delay)));
            }
            let output = replica.machine.step(events, now(self.time));
            replica.disk.write(replica.machine.state(), output.changes, &mut self.random);
            let Some((served, upstream)) = replica.served() else { continue };
            let table = served.inputs.table();
            let replication = served.publication.replication.unwrap();
            assert!(self.upstreams[upstream].has_given(replication.position, &table));
            assert!(!replication.has_own_ids || self.trouble != Trouble::Nothing);
            note(&mut self.coverage, "a failover", upstream == 1);
            note(&mut self.coverage, "a reuse", replication.has_own_ids);
            let scope = if self.trouble == Trouble::Reuse { place } else { 0 };
            let id = served.publication.session_ids.current(Version::V2, Content::ALL);
            let name = (scope, id.0, served.publication.serial);
            let first = self.names.entry(name).or_insert_with(|| items_of(&table));
            assert_eq!(*first, items_of(&table), "one serial names two tables");
        }
    }

    fn act(&mut self) {
        let random = &mut self.random;
        let count = self.upstreams.len();
        let place = random.usize(..count);
        let replica = &mut self.replicas[random.usize(..3)];
        match (random.u8(..12), self.trouble) {
            (0..=3, _) => (0..random.u8(1..4)).for_each(|_| self.upstreams[place].update(random)),
            (4, _) => replica.links[place].broken_until = self.time.real + random.u32(2..30),
            (5, _) => {
                let is_kept = self.trouble == Trouble::Reuse || random.bool();
                let disk = if is_kept { replica.disk.clone() } else { Disk::default() };
                *replica = Replica::boot(disk, count, self.time, random);
            }
            (6, Trouble::Failovers | Trouble::Reuse) => {
                self.upstreams[place].restart(self.trouble == Trouble::Reuse, random);
                let end = self.time.real + random.u32(2..20);
                self.replicas.iter_mut().for_each(|own| own.links[place].broken_until = end);
            }
            _ => self.sync_router(),
        }
    }

    fn sync_router(&mut self) {
        let which = self.random.usize(..self.routers.len());
        let is_moving = self.trouble != Trouble::Reuse && self.random.bool();
        let (router, place) = &mut self.routers[which];
        *place = if is_moving { self.random.usize(..3) } else { *place };
        let place = *place;
        // One router of version 0 resumes, and the other is like GoBGP.
        if which == 0 {
            router.resume()
        } else {
            router.reconnect()
        }
        router.may_have_forked = self.trouble != Trouble::Nothing;
        let held = router.serial();
        let is_unseen = |world: &World| {
            let served = world.replicas[place].served().map(|(table, _)| table.publication);
            held.zip(served)
                .is_some_and(|(held, own)| held != own.serial && !own.earlier.contains(&held))
        };
        let waits = is_unseen(self);
        note(&mut self.coverage, "a wait", waits);
        for _ in 0..8 * LONGEST_DELAY {
            if is_unseen(self) {
                self.pass_second();
            }
        }
        let Some((served, upstream)) = self.replicas[place].served() else { return };
        let position = served.publication.replication.unwrap().position;
        let is_reachable = self.replicas[place].links[upstream].cache.is_some();
        let upstream = &self.upstreams[upstream];
        let table = served.inputs.table();
        let is_current = is_reachable && upstream.newest() == (position, &table);
        let fetch = |from| -> Option<Diff> {
            upstream.delta(Position { serial: from, ..position }).filter(|_| is_current)
        };
        let is_fetched = is_unseen(self) && is_current;
        note(&mut self.coverage, "a delta from the upstream", is_fetched);
        let mut seen = Coverage::new();
        self.routers[which].0.sync(&served, &fetch, &items_of(&table), &mut seen);
        let may_reset = self.trouble != Trouble::Nothing || !is_current;
        assert!(may_reset || !seen.contains_key("a cache reset"), "a needless Cache Reset");
    }

    fn run(&mut self) {
        for _ in 0..STEPS {
            self.act();
            self.pass_second();
        }
        (0..80).for_each(|_| self.pass_second());
        for replica in &self.replicas {
            let (served, upstream) = replica.served().expect("a table in the end");
            let position = served.publication.replication.unwrap().position;
            assert_eq!((position, &served.inputs.table()), self.upstreams[upstream].newest());
        }
    }
}

#[test]
fn replicas_are_interchangeable() {
    let first = super::setting("VRPD_SIMULATION_SEED", 0);
    let count = super::setting("VRPD_SIMULATION_HISTORIES", 4000) / 20;
    let mut coverage = Coverage::new();
    for seed in first..first + count.max(1) {
        println!("VRPD_SIMULATION_SEED={seed}");
        let mut world = World::new(seed);
        world.run();
        coverage.extend(world.coverage);
    }
    for situation in ["a failover", "a reuse", "a wait", "a delta from the upstream"] {
        assert!(count < 100 || coverage.contains_key(situation), "no history had {situation}");
    }
}
