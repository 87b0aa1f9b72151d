//! The formats for routers.

use super::{dump, holding};
use crate::peers::bird::Bird;
use crate::peers::process::Process;
use crate::support::export::{Table, sample, visible, vrp};
use crate::support::{run, wait_until};

fn edges() -> Table {
    let more = [vrp("0.0.0.0/0", 0, 1), vrp("::/0", 128, u32::MAX), vrp("192.0.2.1/32", 32, 0)];
    sample().into_iter().chain(more).collect()
}

#[test]
fn bird_holds_exactly_the_dumped_table() {
    for table in [edges(), Table::new()] {
        let config = dump(&holding(&table), "export.json -f bird");
        let pipes = "protocol pipe { table ROAS4; peer table r4; import none; export all; }
                     protocol pipe { table ROAS6; peer table r6; import none; export all; }\n";
        let mut bird = Bird::start(&format!("{config}{pipes}"));
        wait_until("BIRD to hold the table", || bird.table() == visible(&table, 0));
    }
}

#[test]
fn openbgpd_reads_back_every_record() {
    let read_back = |table: &Table| {
        let bgpd = Process::new("openbgpd");
        let sets = dump(&holding(table), "export.json -f openbgpd");
        bgpd.write("bgpd.conf", &format!("AS 64496\nrouter-id 192.0.2.1\n{sets}"));
        run(bgpd.command("bgpd").args(["-nvf", "bgpd.conf"]), "openbgpd")
    };
    let shown = read_back(&edges());
    for record in [
        "198.51.100.0/24 maxlen 26 source-as 64497 expires",
        "203.0.113.0/24 maxlen 32 source-as 0 expires",
        "::/0 maxlen 128 source-as 4294967295 expires",
    ] {
        assert!(shown.contains(record), "{record} is not in {shown}");
    }
    assert_eq!(shown.matches("source-as").count(), visible(&edges(), 0).len());
    assert!(!read_back(&Table::new()).contains("source-as"));
}

fn nested() -> Table {
    Table::from([
        vrp("10.0.0.0/8", 8, 1),
        vrp("10.0.0.0/8", 20, 1),
        vrp("10.1.0.0/16", 24, 1),
        vrp("10.1.1.0/24", 24, 1),
        vrp("10.2.0.0/16", 16, 1),
        vrp("192.0.2.0/24", 24, 1),
        vrp("203.0.113.0/24", 32, 0),
    ])
}

#[test]
fn ios_lists_permit_no_more_than_the_vrps() {
    let expected = "\
no ip prefix-list AS1
ip prefix-list AS1 permit 10.0.0.0/8 le 20
ip prefix-list AS1 permit 10.1.0.0/16 le 24
ip prefix-list AS1 permit 192.0.2.0/24
no ipv6 prefix-list AS1
ipv6 prefix-list AS1 deny ::/0 le 128
";
    let dir = holding(&nested());
    assert_eq!(dump(&dir, "export.json -f ios"), expected);
    let lists = dump(&dir, "export.json -f ios --asn 0,2");
    assert!(
        lists.contains("ip prefix-list AS2 deny 0.0.0.0/0 le 32") && !lists.contains("permit"),
        "{lists}"
    );
}

#[test]
fn no_junos_entry_hides_a_wider_one() {
    let expected = "\
policy-options {
    replace:
    route-filter-list AS1-v4 {
        10.0.0.0/8 upto /20;
        10.1.0.0/16 upto /24;
        192.0.2.0/24 exact;
    }
    replace:
    route-filter-list AS1-v6 {
        ::/0 orlonger reject;
    }
}
";
    assert_eq!(dump(&holding(&nested()), "export.json -f junos"), expected);
}
