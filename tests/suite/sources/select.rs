//! Several sources in one view.

use std::fs;

use super::*;
use crate::support::export::numbered;
use crate::support::router::Update;

fn pair(first: String, second: String, keys: [&str; 2]) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write("a.json", first);
    daemon.write("b.json", second);
    start(
        &mut daemon,
        &[&source("a", "a.json"), keys[0], &source("b", "b.json"), keys[1]].concat(),
    );
    daemon
}

fn changes(update: Update) -> (Table, Table) {
    (Table::from_iter(update.announced), Table::from_iter(update.withdrawn))
}

#[test]
fn report_12_a_failover_and_its_return_are_one_minimal_delta_each() {
    let (a, b) = (numbered(0..100), numbered(3..105));
    let daemon = pair(made_at(now(), &a), made_at(now(), &b), ["preference = 1", "preference = 2"]);
    wait_to_serve(&daemon, &a);
    let mut router = daemon.router(2);
    router.load();
    let serial = router.state.serial;
    daemon.write("a.json", made_at(now() - DAY + 3, &a));
    wait_to_serve(&daemon, &b);
    assert_eq!(changes(router.sync()), (&b - &a, &a - &b));
    daemon.write("a.json", made_at(now(), &a));
    wait_to_serve(&daemon, &a);
    assert_eq!(changes(router.sync()), (&a - &b, &b - &a));
    assert_eq!(router.state.serial, serial.wrapping_add(2));
}

#[test]
fn report_9_routers_any_number_of_serials_behind_get_the_change_of_a_union() {
    let mut tables = [numbered(0..60), numbered(40..100)];
    let daemon = pair(made_at(now(), &tables[0]), made_at(now(), &tables[1]), ["", ""]);
    daemon.wait_for_table();
    assert_eq!(served(&daemon), Some(numbered(0..100)));
    let mut routers = Vec::new();
    for (which, numbers) in [(0, 2..50), (1, 45..103), (0, 1..43), (1, 44..101)] {
        let mut router = daemon.router(2);
        router.load();
        routers.push(router);
        tables[which] = numbered(numbers);
        daemon.write(["a.json", "b.json"][which], made_at(now(), &tables[which]));
        wait_to_serve(&daemon, &(&tables[0] | &tables[1]));
    }
    let union = &tables[0] | &tables[1];
    for mut router in routers {
        let old = router.state.table.clone();
        assert_eq!(changes(router.sync()), (&union - &old, &old - &union));
    }
}

#[test]
fn a_failing_source_keeps_its_place_while_its_data_is_fresh() {
    let daemon = pair(
        made_at(now(), &numbered([1])),
        made_at(now(), &numbered([2])),
        ["preference = 1", ""],
    );
    wait_to_serve(&daemon, &numbered([1]));
    fs::remove_file(daemon.path("a.json")).unwrap();
    wait_for_error(&daemon, "a.json");
    vrpd(&daemon, "refresh --config vrpd.toml");
    assert_eq!(served(&daemon), Some(numbered([1])));
}

#[test]
fn a_fresh_source_beats_a_preferred_one_that_is_broken_empty_or_stale() {
    for (preferred, keys) in [
        ("{".to_owned(), ""),
        (made_at(now(), &Table::new()), "max-shrink = 'off'"),
        (made_at(now() - 2 * DAY, &numbered([1])), "on-stale = 'keep'"),
    ] {
        let daemon = pair(preferred, made_at(now(), &numbered([2])), [keys, "preference = 200"]);
        vrpd(&daemon, "refresh --config vrpd.toml");
        wait_to_serve(&daemon, &numbered([2]));
        assert_eq!(daemon.status()["views"][0]["sources_in_use"], json!(["b"]));
    }
}
