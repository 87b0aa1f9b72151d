//! State files. An input is a manifest, a line feed and a body; the checksum is made to fit.

use twox_hash::XxHash3_64;

use super::{Scratch, check_table};
use crate::payload::{Dataset, Now, Timestamp};
use crate::store::migration::files;
use crate::store::{OpenError, change_log, journal};
use crate::view::ServedTable;

/// Without a line feed the input stands as it is, so that the metadata's length is tried too.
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
    let Some(snapshot) = unless_damaged(files::snapshot(&file.0)) else { return false };
    check_table(&Dataset::into_table([snapshot.data]));
    true
}

pub fn generation(input: &[u8]) -> bool {
    let file = seal(b"vrpd generat", input);
    let Some(generation) = unless_damaged(files::generation(&file.0)) else { return false };
    for blob in generation.deltas.iter().map(|delta| &delta.blob).chain([&generation.full]) {
        check_table(&blob.diff.added);
        check_table(&blob.diff.removed);
    }
    true
}

/// `frames` behind `header`, each with a checksum that fits.
fn with_checksums(header: &[u8], mut frames: &[u8]) -> Vec<u8> {
    let mut file = header.to_vec();
    while let Some(len) = frames.first_chunk().map(|len| u64::from_be_bytes(*len) as usize)
        && let Some(frame) = frames.split_off(..len.saturating_add(24))
    {
        let frame = &frame[..len + 16];
        file.extend([frame, &XxHash3_64::oneshot(frame).to_be_bytes()].concat());
    }
    file
}

/// An input is a view's history after its header.
pub fn changes(input: &[u8]) -> bool {
    let file = with_checksums(change_log::HEADER, input);
    let Ok(entries) = change_log::decode(&file[..], file.len() as u64, &|_| true) else {
        return false;
    };
    for (_, diff) in entries.iter().flat_map(|entry| entry.changes.iter().flatten()) {
        check_table(&diff.added);
        check_table(&diff.removed);
    }
    true
}

/// An input is a journal after its header.
pub fn journal(input: &[u8]) -> bool {
    let file = with_checksums(journal::HEADER, input);
    let now = Now { wall: Timestamp(100), uptime: Default::default() };
    let read = journal::read(&file[..], file.len() as u64, now);
    let Some(journal::Contents { state, .. }) = unless_damaged(read) else { return false };
    for name in state.views.keys() {
        let Some(published) = state.published(name) else { continue };
        let table = ServedTable::new(published, state.served(name));
        check_table(&table.inputs.table());
        for retained in table.history.retained(Default::default()) {
            table.delta(retained.serial).iter().for_each(|diff| check_table(&diff.added));
        }
    }
    true
}
