//! Continuous validation, with repositories that change while they are polled.

use fastrand::Rng;
use itertools::Itertools;

use super::tree::{Ca, DAY, HOUR};
use super::world::{World, ca, server_of};
use crate::validator::Limits;
use crate::validator::fetch::Repository;

/// Long enough for every server to be polled, however slow, also after a failure.
const SETTLE: u64 = 600;
const SERVERS: usize = 4;
/// The trust anchor, two registries and four members: each one's parent and addresses.
const HOLDERS: [(usize, &str); 7] = [
    (0, "10.0.0.0/8"),
    (0, "10.0.0.0/14"),
    (0, "10.4.0.0/14"),
    (1, "10.1.0.0/16"),
    (1, "10.2.0.0/16"),
    (2, "10.5.0.0/16"),
    (2, "10.6.0.0/16"),
];
const MEMBERS: std::ops::Range<usize> = 3..7;

/// A history of publications in which, as long as `is_careful`, each member always has a valid ROA
/// with its own number as the origin.
struct History {
    world: World,
    cas: Vec<Ca>,
    /// The CA that has each member's ROA.
    issuers: [usize; 7],
    is_careful: bool,
    random: Rng,
    keys_used: usize,
    seed: u64,
}

/// One of the networks of a member.
fn network(member: usize, number: u8) -> String {
    HOLDERS[member].1.replace(".0.0/16", &format!(".{number}.0/24"))
}

impl History {
    fn new(seed: u64) -> History {
        let mut random = Rng::with_seed(seed);
        let holder = |(at, (_, ipv4))| ca(&format!("ca{at}"), at, random.usize(..SERVERS), ipv4);
        let cas = HOLDERS.into_iter().enumerate().map(holder).collect_vec();
        let world = World::new(&cas[0], seed, Limits::default());
        let issuers = std::array::from_fn(|at| at);
        let mut history =
            History { world, cas, issuers, is_careful: false, random, keys_used: 7, seed };
        (1..7).for_each(|holder| history.certify(holder));
        MEMBERS.for_each(|member| history.issue(member));
        history.cas.iter_mut().for_each(|ca| history.world.publish(ca));
        history.world.run(1);
        history.is_careful = true;
        history
    }

    fn certify(&mut self, holder: usize) {
        let child = self.cas[holder].clone();
        self.cas[HOLDERS[holder].0].certify(&format!("{}.cer", child.name), &child);
    }

    fn issue(&mut self, member: usize) {
        let ca = &mut self.cas[self.issuers[member]];
        ca.roa(&format!("own{member}.roa"), member as u32, &network(member, 0));
    }

    fn run(&mut self, seconds: u64) {
        let (is_careful, seed) = (self.is_careful, self.seed);
        self.world.run_and_check(seconds, |world| {
            let origins = world.origins();
            let missing = MEMBERS.into_iter().find(|&member| !origins.contains(&(member as u32)));
            assert!(!is_careful || missing.is_none(), "seed {seed}: a gap for {missing:?}");
        });
    }

    fn pause(&mut self) {
        let seconds = self.random.choice([0, 0, 0, 5, 40, 130]).unwrap();
        self.run(seconds);
    }

    fn publish(&mut self, holder: usize) {
        self.cas[holder].manifest.end = self.random.i64(2 * DAY..7 * DAY);
        self.world.publish(&mut self.cas[holder]);
        self.pause();
    }

    /// RFC 6489, without the day of staging, and often to another server.
    fn roll_key(&mut self, holder: usize) {
        let parent = HOLDERS[holder].0;
        let server = self.random.usize(..SERVERS);
        self.keys_used += 1;
        let new = ca(&format!("ca{}", self.keys_used), self.keys_used, server, HOLDERS[holder].1);
        let mut old = std::mem::replace(&mut self.cas[holder], new);
        self.publish(holder);
        self.certify(holder);
        self.publish(parent);
        (1..7).filter(|&child| HOLDERS[child].0 == holder).for_each(|child| self.certify(child));
        let issuers = self.issuers;
        MEMBERS.filter(|&member| issuers[member] == holder).for_each(|member| self.issue(member));
        self.publish(holder);
        old.files.clear();
        self.world.publish(&mut old);
        self.pause();
        self.cas[parent].files.remove(&format!("{}.cer", old.name));
        self.publish(parent);
        self.world.withdraw(&old);
    }

    /// From a member to its registry, or back.
    fn move_roa(&mut self, member: usize) {
        let old = self.issuers[member];
        self.issuers[member] = if old == member { HOLDERS[member].0 } else { member };
        self.issue(member);
        self.publish(self.issuers[member]);
        self.cas[old].files.remove(&format!("own{member}.roa"));
        self.publish(old);
    }

    /// The member gains a block and puts it in the same ROA, and then gives it back.
    fn grow_and_shrink(&mut self, member: usize) {
        let parent = HOLDERS[member].0;
        let more = if parent == 1 { "10.3.9.0/24" } else { "10.7.9.0/24" };
        self.cas[member].ipv4 = format!("{}, {more}", HOLDERS[member].1);
        self.certify(member);
        self.publish(parent);
        let prefixes = format!("{} {more}", network(member, 0));
        self.cas[self.issuers[member]].roa(&format!("own{member}.roa"), member as u32, &prefixes);
        self.publish(self.issuers[member]);
        self.run(SETTLE);
        self.issue(member);
        self.publish(self.issuers[member]);
        self.cas[member].ipv4 = HOLDERS[member].1.into();
        self.certify(member);
        self.publish(parent);
    }

    /// Something that concerns no member's own ROA.
    fn edit(&mut self, member: usize) {
        let holder = self.random.choice([member, HOLDERS[member].0]).unwrap();
        let file = self.random.choice(["a.roa", "b.roa", "c.asa", "d.cer"]).unwrap();
        let ca = &mut self.cas[holder];
        ca.issuing.end = self.random.choice([DAY, 3 * DAY, 365 * DAY]).unwrap();
        match (self.random.u8(..5), file) {
            (0, _) => _ = ca.files.remove(file),
            (1, _) => ca.revoked = self.random.bool().then_some(file).into_iter().collect(),
            (_, "c.asa") => ca.aspa(file, 64496, &[self.random.u32(1..3)]),
            (_, "d.cer") => _ = ca.router(file, "AS64496"),
            (_, _) => {
                // Some end while the test runs.
                ca.issuing.end = self.random.choice([HOUR / 2, HOUR, ca.issuing.end]).unwrap();
                ca.roa(file, 100, &network(member, self.random.u8(1..3)));
            }
        }
        ca.issuing.end = 365 * DAY;
        self.publish(holder);
    }

    /// Something that costs records, and may stay.
    fn harm(&mut self, holder: usize) {
        let parent = HOLDERS[holder].0;
        let server = server_of(&self.cas[holder].place);
        match self.random.u8(..5) {
            0 => {
                let file = format!("{}.cer", self.cas[holder].name);
                self.cas[parent].files.remove(&file);
            }
            1 => {
                self.cas[holder].ipv4 = self
                    .random
                    .choice([HOLDERS[holder].1, "10.1.1.0/24", "inherit"])
                    .unwrap()
                    .into();
                self.certify(holder);
            }
            2 => {
                // A second parent.
                let child = self.cas[holder].clone();
                self.cas[0].certify("second.cer", &child);
                self.publish(0);
            }
            3 => {
                let uri = self.cas[holder].uri("ca.crl").to_string();
                let file = self.world.server(server).files.0.remove(&uri);
                self.run(130);
                self.world.server(server).files.0.extend(file.map(|file| (uri, file)));
            }
            _ => {
                self.world.server(server).has_no_rrdp = true;
                let seconds = self.random.u64(..2000);
                self.run(seconds);
                self.world.server(server).has_no_rrdp = false;
            }
        }
        self.publish(parent);
    }

    fn assert_as_fresh(&mut self) {
        self.run(4 * SETTLE);
        let mut fresh = self.world.fresh();
        assert_eq!(self.world.table(), fresh.table(), "seed {}", self.seed);
        let [ours, theirs] = [&self.world, &fresh].map(|world| world.party.validation(usize::MAX));
        assert_eq!(
            (ours.anchors, ours.rejected),
            (theirs.anchors, theirs.rejected),
            "seed {}",
            self.seed
        );
    }
}

/// `VRPD_TEST_HISTORIES` asks for more of them.
#[test]
fn any_series_of_updates_ends_as_a_fresh_validation_does_and_a_careful_one_leaves_no_gap() {
    let histories = std::env::var("VRPD_TEST_HISTORIES").map_or(12, |count| count.parse().unwrap());
    for seed in 0..histories {
        let mut history = History::new(seed);
        for _ in 0..10 {
            let server = history.random.usize(..SERVERS);
            history.world.server(server).delay = history.random.choice([0, 1, 50]).unwrap();
            let holder = history.random.usize(1..7);
            let member = history.random.usize(MEMBERS);
            match history.random.u8(..4) {
                0 | 1 => history.roll_key(holder),
                2 => history.move_roa(member),
                _ => history.grow_and_shrink(member),
            }
            history.edit(member);
            history.run(SETTLE);
        }
        history.assert_as_fresh();
        history.is_careful = false;
        for _ in 0..15 {
            let holder = history.random.usize(1..7);
            let member = history.random.usize(MEMBERS);
            history.harm(holder);
            history.edit(member);
        }
        history.assert_as_fresh();
    }
}

/// A trust anchor on server 0, with a CA on each of the servers 1 and 2 whose ROA has that origin.
fn family(limits: Limits) -> (World, [Ca; 3]) {
    let [mut ta, mut one, mut two] = [0, 1, 2]
        .map(|at| ca(&format!("ca{at}"), at, at, ["10.0.0.0/8", "10.1.0.0/16", "10.2.0.0/16"][at]));
    let mut world = World::new(&ta, 0, limits);
    ta.certify("one.cer", &one);
    ta.certify("two.cer", &two);
    one.roa("a.roa", 1, "10.1.0.0/16");
    two.roa("a.roa", 2, "10.2.0.0/16");
    [&mut ta, &mut one, &mut two].into_iter().for_each(|ca| world.publish(ca));
    (world, [ta, one, two])
}

#[test]
fn only_the_first_table_waits_for_a_slow_repository() {
    let (mut world, [_, mut one, _]) = family(Limits::default());
    world.server(2).delay = 590;
    world.run(590);
    assert_eq!(world.table(), None);
    world.run(130);
    assert_eq!(world.origins(), [1, 2]);

    let visits = world.party.visits;
    one.roa("a.roa", 3, "10.1.0.0/16");
    world.publish(&mut one);
    world.run(120);
    assert!(world.origins().contains(&3));
    world.run(60);
    assert_eq!((world.origins(), world.party.visits), (vec![2, 3], visits + 1));
}

#[test]
fn a_first_pass_ends_when_its_time_is_over() {
    let (mut world, _) = family(Limits::default());
    world.server(2).delay = 2 * HOUR as u64;
    world.run(HOUR as u64 + 1);
    assert_eq!(world.origins(), [1]);
    world.run(HOUR as u64 + 2);
    assert_eq!(world.origins(), [1, 2]);
}

#[test]
fn a_revoked_ca_cannot_keep_its_records_by_stalling() {
    let (mut world, [mut ta, ..]) = family(Limits::default());
    world.run(1);
    world.server(2).delay = 590;
    ta.revoked.push("two.cer");
    world.publish(&mut ta);
    world.run(121);
    assert_eq!(world.origins(), [1]);
}

#[test]
fn rsync_stands_in_only_after_rrdp_has_failed_for_a_while_and_is_polled_rarely() {
    let (mut world, [_, mut one, _]) = family(Limits::default());
    let by_rsync = |world: &World| {
        let polls = world.polls.iter().filter(|(own, _)| matches!(own, Repository::Rsync(_)));
        polls.map(|(_, second)| *second).collect_vec()
    };
    world.run(1);
    world.server(1).has_no_rrdp = true;
    one.roa("b.roa", 3, "10.1.0.0/16");
    world.publish(&mut one);
    world.run(750);
    assert_eq!((world.origins(), by_rsync(&world)), (vec![1, 2], vec![]));
    world.run(HOUR as u64);
    assert_eq!(world.origins(), [1, 2, 3]);
    let polls = by_rsync(&world);
    assert!(polls.len() > 3 && polls.windows(2).all(|pair| pair[1] - pair[0] >= 600), "{polls:?}");

    world.server(1).has_no_rrdp = false;
    world.run(1800);
    let count = by_rsync(&world).len();
    world.run(1800);
    assert_eq!(by_rsync(&world).len(), count);
}

#[test]
fn a_delegation_gets_a_part_of_the_repositories_and_of_the_cache() {
    let limits = Limits { repositories_per_anchor: 16, cache_bytes: 200_000, ..Limits::default() };
    let (mut world, [_, mut one, mut two]) = family(limits);
    for server in 3..20 {
        let mut child = ca(&format!("flood{server}"), 3, server, "10.2.0.0/16");
        child.files.insert("junk.xyz".into(), vec![0; 60_000].into());
        world.publish(&mut child);
        two.certify(&format!("{server}.cer"), &child);
    }
    let mut late = ca("late", 4, 20, "10.1.0.0/16");
    late.roa("a.roa", 4, "10.1.0.0/16");
    one.certify("late.cer", &late);
    world.server(1).delay = 100;
    [&mut one, &mut two, &mut late].into_iter().for_each(|ca| world.publish(ca));
    world.run_and_check(103, |world| assert!(world.cache_bytes() < 210_000));
    assert_eq!(world.origins(), [1, 2, 4]);
    let validation = world.party.validation(usize::MAX);
    let refused =
        validation.rejected.iter().filter(|own| own.reason.contains("more than 4 repositories"));
    assert_eq!((refused.count(), validation.repositories.len()), (14, 7));
    assert!(world.cache_bytes() <= 180_000 && validation.cache_bytes == world.cache_bytes());

    // The last good state of the CA that took little is still there.
    world.withdraw(&late);
    world.run(300);
    assert_eq!(world.origins(), [1, 2, 4]);
}

#[test]
fn points_that_are_visited_again_in_a_long_first_pass_are_not_taken_for_a_flood() {
    let (mut world, [_, mut one, _]) =
        family(Limits { repeat_time: Default::default(), ..Limits::default() });
    let mut children =
        (0..40).map(|number| ca(&format!("child{number}"), 3, 1, "10.1.0.0/16")).collect_vec();
    children.iter().for_each(|child| one.certify(&format!("{}.cer", child.name), child));
    children.iter_mut().for_each(|child| child.roa("a.roa", 3, "10.1.0.0/16"));
    world.publish(&mut one);
    world.server(2).delay = 900;
    for _ in 0..7 {
        children.iter_mut().for_each(|child| world.publish(child));
        world.run(130);
    }
    assert_eq!(world.party.validation(0).anchors[0].roas, 42);
}

#[test]
fn new_resources_for_a_ca_cost_no_transfer_below_it() {
    let (mut world, [mut ta, mut one, _]) = family(Limits::default());
    let mut child = Ca { notify: None, ..ca("child", 3, 3, "10.1.0.0/16") };
    child.roa("a.roa", 3, "10.1.0.0/16");
    one.certify("child.cer", &child);
    [&mut one, &mut child].into_iter().for_each(|ca| world.publish(ca));
    world.run(1);
    one.ipv4 = "10.1.0.0/16, 10.3.0.0/16".into();
    ta.certify("one.cer", &one);
    world.publish(&mut ta);
    world.run(500);
    let by_rsync =
        world.polls.iter().filter(|(own, _)| matches!(own, Repository::Rsync(_))).count();
    assert_eq!((by_rsync, world.origins()), (1, vec![1, 2, 3]));
}
