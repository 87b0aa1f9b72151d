//! BIRD 2, over TCP and SSH.

use std::collections::BTreeSet;

use super::process::Process;
use super::{Cache, Peer, before, load_and_update, serving};
use crate::support::export::{Record, Table, numbered, vrp};
use crate::support::{wait_for, wait_until};

/// A BIRD with the ROA tables `r4` and `r6`.
pub struct Bird(Process);

impl Bird {
    /// Fills the tables from a cache, through a protocol named `cache`.
    pub fn connect(cache: &Cache) -> Self {
        Self::start(&Self::protocol(cache))
    }

    /// The configuration of that protocol.
    pub fn protocol(cache: &Cache) -> String {
        let (address, transport) = match cache {
            Cache::Tcp(address) => (address, String::new()),
            Cache::Ssh { address, key, known_hosts } => {
                let keys = format!("bird private key {key:?}; remote public key {known_hosts:?};");
                (address, format!("transport ssh {{ user \"rpki\"; {keys} }};"))
            }
        };
        let (ip, port) = (address.ip(), address.port());
        format!(
            "protocol rpki cache {{
                roa4 {{ table r4; }};
                roa6 {{ table r6; }};
                remote {ip} port {port};
                retry keep 1;
                {transport}
            }}\n"
        )
    }

    /// Runs `config` after a preamble that declares the tables.
    pub fn start(config: &str) -> Self {
        let preamble = "router id 192.0.2.1;\nroa4 table r4;\nroa6 table r6;\n";
        Self::start_bare(&format!("{preamble}{config}"))
    }

    pub fn start_bare(config: &str) -> Self {
        let mut process = Process::new("bird2");
        process.write("bird.conf", &format!("log stderr all;\n{config}"));
        process.spawn(process.command("bird").args(["-f", "-c", "bird.conf", "-s", "bird.ctl"]));
        let mut bird = Self(process);
        wait_for("BIRD's control socket", || bird.try_ask("show status"));
        bird
    }

    fn try_ask(&mut self, command: &str) -> Option<String> {
        self.0.ask(self.0.command("birdc").args(["-s", "bird.ctl", command]))
    }

    /// The output of a `birdc` command, such as `eval roa_check(r4, 192.0.2.0/24, 64496)`.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.try_ask(command).unwrap_or_else(|| panic!("birdc {command} failed"))
    }

    /// The serial of the last End of Data, unless a response is under way.
    pub fn serial(&mut self) -> Option<u32> {
        let shown = self.ask("show protocols all cache");
        let established = fields(&shown, "Status:").next()? == "Established";
        fields(&shown, "Serial number:").next().filter(|_| established)?.parse().ok()
    }

    #[track_caller]
    pub fn wait_for_serial(&mut self, serial: u32) {
        wait_until(&format!("BIRD to reach serial {serial}"), || self.serial() == Some(serial));
    }

    /// How many announcements and withdrawals of prefixes have come from the cache.
    pub fn received(&mut self) -> (usize, usize) {
        let shown = self.ask("show protocols all cache");
        let sum = |label| fields(&shown, label).map(|count| count.parse::<usize>().unwrap()).sum();
        (sum("Import updates:"), sum("Import withdraws:"))
    }

    /// Both tables as they are now, whatever filled them.
    pub fn table(&mut self) -> Table {
        self.ask("show route table r4 table r6").lines().filter_map(route).collect()
    }
}

impl Peer for Bird {
    /// BIRD applies each prefix as it comes, so a whole table does not prove that the response
    /// ended.
    fn vrps(&mut self) -> Option<Table> {
        let serial = self.serial()?;
        let table = self.table();
        (self.serial()? == serial).then_some(table)
    }
}

/// The first word after each `label` that starts a line.
fn fields<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines()
        .filter_map(move |line| line.trim_start().strip_prefix(label)?.split_whitespace().next())
}

/// Reads `192.0.2.0/24-24 AS64496 [cache ...`.
fn route(line: &str) -> Option<Record> {
    let mut words = line.split_whitespace();
    let (prefix, max_length) = words.next()?.split_once('-')?;
    Some(vrp(prefix, max_length.parse().ok()?, words.next()?.strip_prefix("AS")?.parse().ok()?))
}

#[test]
fn follows_over_tcp() {
    let (daemon, _) = serving(&before());
    load_and_update(&daemon, &mut Bird::connect(&Cache::tcp(&daemon)));
}

#[test]
fn follows_over_ssh() {
    let (daemon, key) = serving(&before());
    load_and_update(&daemon, &mut Bird::connect(&Cache::ssh(&daemon, &key)));
}

/// BIRD reads at most 4,096 bytes of the channel each time its socket wakes it, so the end of a
/// large last packet is stranded. Whether that happens depends on the length of the response.
#[test]
fn reaches_end_of_data_over_ssh_at_every_size() {
    // At 23 bytes a record, these end near 256, 4,096, 8,192 and 32,000 bytes.
    let edges = [9, 10, 177, 178, 354, 355, 1389, 1390];
    let sizes: BTreeSet<u32> = (1..=32).map(|step| 11 * step * step).chain(edges).collect();

    let (daemon, key) = serving(&numbered(0..1));
    let mut bird = Bird::connect(&Cache::ssh(&daemon, &key));
    bird.wait_for_table(&numbered(0..1));
    for size in sizes {
        let table = numbered(0..size);
        eprintln!("a delta that leads to {size} VRPs");
        bird.wait_for_serial(daemon.publish(&table));
        bird.wait_for_table(&table);

        eprintln!("a full load of {size} VRPs");
        bird.ask("disable cache");
        wait_until("BIRD to empty its tables", || bird.table().is_empty());
        bird.ask("enable cache");
        bird.wait_for_table(&table);
    }
}

#[test]
fn its_table_can_be_compared_with_the_cache() {
    let (daemon, _) = serving(&before());
    let mut bird = Bird::connect(&Cache::tcp(&daemon));
    bird.wait_for_table(&before());
    daemon.write("shown", bird.ask("show route table r4 table r6 all"));
    let cache = daemon.address("tcp");
    crate::habits::shell(&daemon, &format!("vrpd diff - tcp://{cache} --max-version 0 <shown"), 0);
    for template in ["default", "csv", "csvwithheader", "json"] {
        let export =
            format!("rtrclient -e -t {template} -o export tcp {} {}", cache.ip(), cache.port());
        crate::habits::shell(&daemon, &format!("{export} && vrpd diff export shown"), 0);
    }
}
