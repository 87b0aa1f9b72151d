//! State files that are harmed or rewritten from outside.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;
use twox_hash::XxHash3_64;

use super::fleet::{Member, read_answer, read_rest};
use super::rig::{GENERATION, Rig, SNAPSHOT, TRANSPORTS};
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
fn every_harm_to_every_file_heals_whether_stopped_or_running() {
    let mut rig = Rig::serving(500, "");
    for (file, harm) in
        [SNAPSHOT, GENERATION].into_iter().flat_map(|file| HARMS.map(|harm| (file, harm)))
    {
        rig.daemon.stop(Signal::KILL);
        harm.inflict(&rig.daemon.path(file), 0.5);
        rig.start();
        rig.converge();
        rig.update();
        harm.inflict(&rig.daemon.path(file), 0.5);
        rig.converge();
        rig.update();
        if file == SNAPSHOT {
            rig.assert_only_deltas();
        }
    }
}

#[test]
fn a_response_under_way_is_exact_or_has_no_end_of_data() {
    let mut rig = Rig::new(LARGE, "");
    for harm in HARMS {
        let mut witness = rig.enter("tcp");
        witness.write_all(&pdu::reset_query(2)).unwrap();
        let exact = read_answer(&mut std::io::BufReader::new(witness)).unwrap();
        let streams = TRANSPORTS.map(|transport| {
            let mut stream = rig.enter(transport);
            stream.write_all(&pdu::reset_query(2)).unwrap();
            stream.read_exact(&mut [0; 8]).unwrap();
            stream
        });
        let serial = rig.daemon.serial();
        // Whichever version's records lie last, the end of a third is hit.
        let places: &[f64] = if harm == Harm::Flip { &[0.33, 0.66, 0.99] } else { &[0.3] };
        places.iter().for_each(|&place| harm.inflict(&rig.daemon.path(GENERATION), place));
        for mut stream in streams {
            if harm == Harm::Delete {
                assert!(read_answer(&mut std::io::BufReader::new(stream)).unwrap() == exact[8..]);
            } else {
                assert!(!read_rest(&mut stream).ends_with(&exact[exact.len() - 24..]), "{harm:?}");
            }
        }
        wait_until("a new generation", || rig.daemon.serial() != serial);
    }
    rig.fleet = vec![Member::new("tcp", 2)];
    rig.converge();
}

#[test]
fn the_serial_wraps_around() {
    for start in [u32::MAX - 2, i32::MAX as u32 - 2] {
        let mut rig = Rig::new(50, "");
        rig.daemon.stop(Signal::TERM);
        let mut bytes = fs::read(rig.daemon.path(GENERATION)).unwrap();
        let end = bytes.len() - 16;
        let body = end - u64::from_be_bytes(bytes[end..end + 8].try_into().unwrap()) as usize;
        let mut manifest: Value = serde_json::from_slice(&bytes[body..end]).unwrap();
        manifest["serial"] = start.into();
        bytes.truncate(body);
        bytes.extend(manifest.to_string().bytes());
        bytes.extend(((bytes.len() - body) as u64).to_be_bytes());
        bytes.extend(XxHash3_64::oneshot(&bytes).to_be_bytes());
        rig.daemon.write(GENERATION, bytes);
        rig.start();
        rig.converge();

        let mut left_behind = Vec::new();
        for step in 1..=4 {
            left_behind.extend(rig.fleet.pop());
            rig.update();
            assert_eq!(rig.fleet[0].state.serial, start.wrapping_add(step));
        }
        rig.restart(Signal::KILL);
        rig.fleet.extend(left_behind);
        rig.converge();
        rig.assert_only_deltas();
    }
}
