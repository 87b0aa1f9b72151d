//! State files that are harmed or rewritten from outside.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;
use twox_hash::XxHash3_64;

use super::fleet::read_answer;
use super::rig::{Rig, TRANSPORTS};
use crate::support::daemon::JOURNAL;
use crate::support::export::LARGE;
use crate::support::{pdu, wait_until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Cut,
    Flip,
    Delete,
}

pub const HARMS: [Harm; 3] = [Harm::Cut, Harm::Flip, Harm::Delete];

impl Harm {
    /// In place, so that it reaches whoever has the file open. `place` is from 0 to 1.
    pub fn inflict(self, path: &Path, place: f64) {
        let mut file = None;
        wait_until("the file to be there", || {
            file = File::options().read(true).write(true).open(path).ok();
            file.is_some()
        });
        let (file, mut byte) = (file.unwrap(), [0]);
        let at = (file.metadata().unwrap().len() as f64 * place) as u64;
        match self {
            Harm::Cut => file.set_len(at),
            Harm::Flip => file
                .read_exact_at(&mut byte, at)
                .and_then(|()| file.write_all_at(&[byte[0] ^ 1], at)),
            Harm::Delete => fs::remove_file(path),
        }
        .unwrap();
    }
}

#[test]
fn every_harm_heals_and_costs_a_running_daemon_no_session() {
    for harm in HARMS {
        let mut rig = Rig::serving(500, "");
        harm.inflict(&rig.daemon.path(JOURNAL), 0.5);
        rig.daemon.wait_for_log("was changed from outside");
        rig.update();
        rig.restart(Signal::KILL);
        rig.update();
        rig.assert_only_deltas();
        for place in [0.9, 0.1] {
            rig.daemon.stop(Signal::KILL);
            harm.inflict(&rig.daemon.path(JOURNAL), place);
            rig.start();
            rig.converge();
            rig.update();
        }
    }
}

#[test]
fn nothing_can_change_a_response_under_way() {
    let mut rig = Rig::new(LARGE, "");
    let mut first = rig.enter("tcp");
    first.write_all(&pdu::reset_query(2)).unwrap();
    let exact = read_answer(&mut std::io::BufReader::new(first)).unwrap();
    let streams = TRANSPORTS.map(|transport| {
        let mut stream = rig.enter(transport);
        stream.write_all(&pdu::reset_query(2)).unwrap();
        stream.read_exact(&mut [0; 8]).unwrap();
        stream
    });
    let open = fs::read_dir(format!("/proc/{}/fd", rig.daemon.pid().as_raw_pid())).unwrap();
    let is_blob =
        |path: &Path| fs::read_link(path).is_ok_and(|to| to.to_string_lossy().contains("blob"));
    let blob = open.flatten().map(|entry| entry.path()).find(|path| is_blob(path)).unwrap();
    let blob = File::options().write(true).open(blob).unwrap();
    assert!(blob.set_len(1000).is_err() && blob.write_all_at(&[1], 1000).is_err());
    fs::remove_dir_all(rig.daemon.path("state/tables")).unwrap();
    let serial = rig.daemon.serial();
    rig.offer();
    wait_until("a new serial", || rig.daemon.serial() != serial);
    for stream in streams {
        assert!(read_answer(&mut std::io::BufReader::new(stream)).unwrap() == exact[8..]);
    }
}

/// Gives the journal, which must hold only a checkpoint, another serial.
fn set_serial(journal: &Path, serial: u32) {
    let bytes = fs::read(journal).unwrap();
    let (header, frame) = bytes.split_at(16);
    let json_len = u64::from_be_bytes(frame[16..24].try_into().unwrap()) as usize;
    let (json, other_parts) = frame[24..frame.len() - 8].split_at(json_len);
    let mut entry: Value = serde_json::from_slice(json).unwrap();
    entry["state"]["views"]["default"]["published"]["serial"] = serial.into();
    let json = entry.to_string().into_bytes();
    let parts = [&(json.len() as u64).to_be_bytes(), &json[..], other_parts].concat();
    let len = parts.len() as u64;
    let frame = [&len.to_be_bytes(), &(!len).to_be_bytes(), &parts[..]].concat();
    fs::write(journal, [header, &frame, &XxHash3_64::oneshot(&frame).to_be_bytes()].concat())
        .unwrap();
}

#[test]
fn the_serial_wraps_around() {
    for start in [u32::MAX - 2, i32::MAX as u32 - 2] {
        let mut rig = Rig::new(50, "");
        let journal = rig.daemon.path(JOURNAL);
        fs::remove_file(&journal).unwrap();
        wait_until("a checkpoint", || journal.exists());
        rig.daemon.stop(Signal::TERM);
        set_serial(&journal, start);
        rig.start();
        rig.converge();

        assert_eq!(rig.fleet[0].state.serial, start);
        let mut left_behind = Vec::new();
        for step in 1..=4 {
            left_behind.extend(rig.fleet.pop());
            rig.update();
            // The first change after a start jumps, and so crosses the wrap.
            assert_eq!(rig.daemon.earlier_serials().len(), step);
            assert!((3..1 << 29).contains(&rig.fleet[0].state.serial.wrapping_sub(start)));
        }
        rig.restart(Signal::KILL);
        rig.fleet.extend(left_behind);
        rig.converge();
        rig.assert_only_deltas();
    }
}
