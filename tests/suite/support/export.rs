//! Tables, made up or third-party, and their form as rpki-client JSON.

use std::collections::BTreeSet;
use std::env;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;

use super::run;

/// The real table at 09:31 and at 10:01, for `freshened`.
pub const GLOBAL: [&str; 2] = [
    "vrps/global-20250720T0931.rpki-client.json.bz2",
    "vrps/global-20250720T1001.rpki-client.json.bz2",
];

/// So many `numbered` records make a response that no socket buffer or SSH window holds whole.
pub const LARGE: u32 = 250_000;

/// The DER SubjectPublicKeyInfo of a P-256 key, up to its coordinates.
const P256_HEADER: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Record {
    Vrp { address: IpAddr, length: u8, max_length: u8, asn: u32 },
    Key { ski: [u8; 20], spki: Vec<u8>, asn: u32 },
    Aspa { customer: u32, providers: Vec<u32> },
}

pub type Table = BTreeSet<Record>;

impl Record {
    /// The lowest protocol version that carries it.
    pub fn since(&self) -> u8 {
        match self {
            Self::Vrp { .. } => 0,
            Self::Key { .. } => 1,
            Self::Aspa { .. } => 2,
        }
    }
}

pub fn vrp(prefix: &str, max_length: u8, asn: u32) -> Record {
    let prefix: IpNet = prefix.parse().unwrap();
    Record::Vrp { address: prefix.addr(), length: prefix.prefix_len(), max_length, asn }
}

/// A router key whose SKI and coordinates each repeat one byte.
pub fn key(ski: u8, point: u8, asn: u32) -> Record {
    Record::Key { ski: [ski; 20], spki: [P256_HEADER, &[point; 64]].concat(), asn }
}

pub fn aspa(customer: u32, providers: &[u32]) -> Record {
    Record::Aspa { customer, providers: providers.to_vec() }
}

/// A few records of every kind.
pub fn sample() -> Table {
    Table::from([
        vrp("192.0.2.0/24", 24, 64496),
        vrp("198.51.100.0/24", 26, 64497),
        vrp("203.0.113.0/24", 32, 0),
        vrp("2001:db8::/32", 48, 64496),
        vrp("2001:db8:1::/48", 48, 4_200_000_000),
        key(1, 1, 64496),
        aspa(64496, &[64500, 64501]),
    ])
}

/// One VRP for each number (below 2^24); every fourth is IPv6.
pub fn numbered(numbers: impl IntoIterator<Item = u32>) -> Table {
    let record = |n: u32| {
        let (address, length) = match n % 4 {
            3 => (Ipv6Addr::from(0x2001_0db8 << 96 | u128::from(n) << 64).into(), 64),
            _ => (Ipv4Addr::from(10 << 24 | n).into(), 32),
        };
        Record::Vrp { address, length, max_length: length, asn: 64512 + n % 1000 }
    };
    numbers.into_iter().map(record).collect()
}

/// The part of `table` that a router of this version gets.
pub fn visible(table: &Table, version: u8) -> Table {
    table.iter().filter(|record| record.since() <= version).cloned().collect()
}

/// An export built now whose records last a day.
pub fn json<'a>(records: impl IntoIterator<Item = &'a Record>) -> String {
    json_lasting(records, Duration::from_secs(86_400))
}

pub fn json_lasting<'a>(records: impl IntoIterator<Item = &'a Record>, life: Duration) -> String {
    let now = SystemTime::now();
    let expires = seconds(now + life);
    let mut lists: [Vec<String>; 3] = Default::default();
    for record in records {
        let members = match record {
            Record::Vrp { address, length, max_length, asn } => {
                format!(
                    r#""asn": {asn}, "prefix": "{address}/{length}", "maxLength": {max_length}, "ta": "test""#
                )
            }
            Record::Key { ski, spki, asn } => {
                let ski: String = ski.iter().map(|byte| format!("{byte:02X}")).collect();
                let spki = BASE64_STANDARD.encode(spki);
                format!(r#""asn": {asn}, "ski": "{ski}", "pubkey": "{spki}", "ta": "test""#)
            }
            Record::Aspa { customer, providers } => {
                format!(r#""customer_asid": {customer}, "providers": {providers:?}"#)
            }
        };
        lists[usize::from(record.since())]
            .push(format!(r#"{{ {members}, "expires": {expires} }}"#));
    }
    let [roas, keys, aspas] = lists.map(|list| list.join(",\n"));
    let built = humantime::format_rfc3339_seconds(now);
    format!(
        "{{\n\"metadata\": {{ \"buildtime\": \"{built}\" }},\n\"roas\": [\n{roas}\n],\n\
         \"bgpsec_keys\": [\n{keys}\n],\n\"aspas\": [\n{aspas}\n]\n}}\n"
    )
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// The path of a third-party file.
pub fn data(name: &str) -> PathBuf {
    let root = env::var_os("VRPD_TEST_DATA").unwrap_or("../shared/data".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(root).join(name);
    assert!(path.exists(), "{} is missing; set VRPD_TEST_DATA", path.display());
    path
}

/// A third-party export in bzip2, unpacked and with all its dates shifted as if it were built now.
pub fn freshened(name: &str) -> String {
    const EXPIRES: &str = "\"expires\": ";
    let text = run(Command::new("bzip2").arg("-dc").arg(data(name)), "bzip2");
    let built =
        text.split_once("\"buildtime\"").and_then(|(_, rest)| rest.split('"').nth(1)).unwrap();
    let now = SystemTime::now();
    let shift = seconds(now) - seconds(humantime::parse_rfc3339(built).unwrap());

    let mut pieces = text.split(EXPIRES);
    let mut fresh =
        pieces.next().unwrap().replace(built, &humantime::format_rfc3339_seconds(now).to_string());
    for piece in pieces {
        let (time, rest) = piece.split_at(piece.find(|c: char| !c.is_ascii_digit()).unwrap());
        fresh.extend([EXPIRES, &(time.parse::<u64>().unwrap() + shift).to_string(), rest]);
    }
    fresh
}
