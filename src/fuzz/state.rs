//! State files. An input is a manifest, a line feed and a body; the checksum is made to fit.

use std::time::Duration;

use twox_hash::XxHash3_64;

use super::{Scratch, check_table};
use crate::payload::{Dataset, Table, Timestamp};
use crate::rtr::{Content, Version};
use crate::store::OpenError;
use crate::store::generation::{self, Lineage, Mapped, Retention, Stored};
use crate::store::snapshot::{self, Snapshot};

/// Without a line feed the input stands as it is, so that the manifest's length is tried too.
fn seal(magic: &[u8], input: &[u8]) -> Scratch {
    let mut file = [magic, &1u32.to_be_bytes()].concat();
    match memchr::memchr(b'\n', input) {
        Some(len) => {
            file.extend([&input[len + 1..], &input[..len], &(len as u64).to_be_bytes()].concat())
        }
        None => file.extend(input),
    }
    file.extend(XxHash3_64::oneshot(&file).to_be_bytes());
    Scratch::new(&file)
}

/// Only damage gets a file set aside and rebuilt, so no content may give another error.
fn unless_damaged<T>(result: Result<T, OpenError>) -> Option<T> {
    if let Err(OpenError::Damaged(_)) = result { None } else { Some(result.unwrap()) }
}

pub fn snapshot(input: &[u8]) -> bool {
    let file = seal(b"vrpd snapsho", input);
    let Some(stored) = unless_damaged(Snapshot::open(&file.0)) else { return false };
    let Some(data) = unless_damaged(stored.dataset()) else { return false };
    snapshot::write(&file.0, &data, stored.metadata()).unwrap();
    assert_eq!(Snapshot::open(&file.0).unwrap().dataset().unwrap(), data);
    check_table(&Dataset::into_table([data]));
    true
}

pub fn generation(input: &[u8]) -> bool {
    let file = seal(b"vrpd generat", input);
    let Some(stored) = unless_damaged(Stored::open(&file.0)) else { return false };
    let metadata = stored.metadata();
    // The server sends these ranges without looking.
    let len = Mapped::open(&file.0, metadata.clone()).unwrap().unwrap().read(<[u8]>::len).unwrap();
    for blob in metadata.deltas.iter().map(|delta| &delta.blob).chain([&metadata.full]) {
        let ranges = Version::ALL.map(|version| blob.ranges(version, Content::ALL));
        assert!(
            ranges.as_flattened().iter().all(|range| range.start <= range.end && range.end <= len)
        );
    }
    let Some(table) = unless_damaged(stored.table()) else { return false };
    check_table(&table);

    let next =
        Table::new(table.vrps().iter().skip(1).copied().collect(), vec![], table.aspas().to_vec());
    let retention = Retention { age: Duration::from_secs(3600), bytes: 1 << 20 };
    let published = generation::publish(
        &file.0,
        Lineage::After(&stored),
        Some(next.clone()),
        retention,
        Timestamp(100),
    );
    let Some(Some(new)) = unless_damaged(published) else { return false };
    assert_eq!(new.serial, metadata.serial.next());
    assert_eq!(Stored::open(&file.0).unwrap().table().unwrap(), next);
    true
}
