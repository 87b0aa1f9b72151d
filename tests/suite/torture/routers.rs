//! Routers that misbehave, on every transport, before and after login.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use fastrand::Rng;
use rustix::process::{Resource, Rlimit, prlimit};
use socket2::SockRef;

use super::fleet::{Member, read_answer, read_rest};
use super::rig::{Rig, TRANSPORTS, descriptors};
use crate::access::client::Duplex;
use crate::support::export::LARGE;
use crate::support::{pdu, wait_until};

const DEADLINES: &str = "[limits]\nstall-timeout = '3s'\n";

#[derive(Clone, Copy, Debug)]
pub enum Vice {
    Silence,
    Trickle,
    Vanish,
    HalfClose,
    Flood,
    Rubbish,
}

pub const VICES: [Vice; 6] =
    [Vice::Silence, Vice::Trickle, Vice::Vanish, Vice::HalfClose, Vice::Flood, Vice::Rubbish];

/// Gives the connection, if it is still open at this end.
pub fn misbehave(
    rig: &Rig,
    vice: Vice,
    transport: &str,
    logs_in: bool,
    rng: &mut Rng,
) -> Option<Box<dyn Duplex>> {
    let socket = rig.dial(transport);
    let raw = socket.try_clone().unwrap();
    let (mut stream, opening): (Box<dyn Duplex>, &[u8]) = match transport {
        _ if logs_in => (rig.log_in(socket, transport), &[2, 2, 0, 0, 0, 0, 0, 8]),
        "ssh" => (Box::new(socket), b"SSH-2.0-router\r\n\0\0\x01\x04\x06\x14"),
        "tls" => (Box::new(socket), b"\x16\x03\x01\x02\x00\x01\0\x01\xfc\x03\x03"),
        _ => (Box::new(socket), &[2, 1, 0, 0, 0]),
    };
    if logs_in {
        stream.write_all(opening).unwrap();
        stream.read_exact(&mut [0; 8]).unwrap();
    }
    raw.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    // The cache may hang up at any point.
    let mut send = |bytes: &[u8]| _ = stream.write_all(bytes);
    match vice {
        Vice::Silence => {}
        Vice::Trickle => opening.chunks(1).for_each(|byte| {
            send(byte);
            std::thread::sleep(Duration::from_millis(1));
        }),
        Vice::Vanish => {
            send(opening);
            SockRef::from(&raw).set_linger(Some(Duration::ZERO)).unwrap();
            let _ = raw.shutdown(Shutdown::Read);
            return None;
        }
        Vice::HalfClose => {
            send(opening);
            let _ = raw.shutdown(Shutdown::Write);
        }
        Vice::Flood => send(&opening.repeat(2000)),
        Vice::Rubbish => {
            let mut bytes = vec![0; rng.usize(1..4000)];
            rng.fill(&mut bytes);
            send(&[&opening[..rng.usize(..=opening.len())], &bytes].concat());
            // Beneath the encryption too.
            let _ = (&raw).write_all(&bytes);
        }
    }
    Some(stream)
}

/// Connects them all before any logs in.
pub fn storm(rig: &mut Rig, routers: usize) {
    let transports = (0..routers).map(|n| TRANSPORTS[if n % 10 < 3 { n % 10 } else { 0 }]);
    let sockets: Vec<_> = transports.map(|transport| (transport, rig.dial(transport))).collect();
    for (transport, socket) in sockets {
        let mut member = Member::new(transport, 2);
        member.stream = Some(rig.log_in(socket, transport));
        member.poll(&mut rig.oracle);
    }
}

#[test]
fn no_vice_disturbs_other_routers_or_leaves_anything_behind() {
    let (mut rig, mut rng) = (Rig::serving(2000, ""), Rng::with_seed(1));
    let server = rig.daemon.pid().as_raw_pid();
    let before = descriptors(server).len();
    for vice in VICES {
        let cases = TRANSPORTS.iter().flat_map(|transport| [(transport, false), (transport, true)]);
        let _open: Vec<_> = cases
            .map(|(transport, logs_in)| misbehave(&rig, vice, transport, logs_in, &mut rng))
            .collect();
        rig.update();
    }
    storm(&mut rig, 200);
    rig.assert_only_deltas();
    wait_until("only the fleet to remain", || {
        rig.daemon.sessions().len() == rig.fleet.len() && descriptors(server).len() <= before
    });
}

#[test]
fn rubbish_after_the_caches_last_words_is_ignored() {
    let mut rig = Rig::serving(50, "");
    for transport in TRANSPORTS {
        let socket = rig.dial(transport);
        let mut raw = socket.try_clone().unwrap();
        let mut stream = rig.log_in(socket, transport);
        stream.write_all(&[2, 2, 0, 0, 0xff, 0xff, 0xff, 0xff]).unwrap();
        assert_eq!(read_rest(&mut stream)[..2], [2, 10], "an Error Report over {transport}");
        let _ = raw.write_all(&[0xff; 100]);
        rig.update();
    }
    rig.assert_only_deltas();
}

#[test]
fn a_stalled_router_is_dropped_with_nothing_put_inside_its_response() {
    let rig = Rig::new(LARGE, DEADLINES);
    let mut witness = rig.enter("tcp");
    witness.write_all(&pdu::reset_query(2)).unwrap();
    let exact = read_answer(&mut std::io::BufReader::new(witness)).unwrap();
    let streams = TRANSPORTS.map(|transport| {
        let mut stream = rig.enter(transport);
        stream.write_all(&pdu::reset_query(2)).unwrap();
        stream
    });
    wait_until("three stalls", || {
        rig.daemon.request("GET", "/metrics").1.contains("vrpd_stalled_sessions_total 3")
    });
    for mut stream in streams {
        let received = read_rest(&mut stream);
        assert!(received.len() < exact.len() && exact.starts_with(&received));
    }
}

#[test]
fn stalled_routers_pin_few_blobs() {
    let mut rig = Rig::new(40_000, "");
    let mut stalled = Vec::new();
    for _ in 0..14 {
        let mut stream = rig.dial("tcp");
        SockRef::from(&stream).set_recv_buffer_size(4096).unwrap();
        stream.write_all(&pdu::reset_query(2).repeat(20)).unwrap();
        stream.peek(&mut [0]).unwrap();
        stalled.push(stream);
        let serial = rig.daemon.serial();
        rig.offer();
        wait_until("a new serial", || rig.daemon.serial() != serial);
    }
    let open = descriptors(rig.daemon.pid().as_raw_pid());
    let blobs = open.iter().filter(|file| file.contains("memfd:blob")).count();
    assert!((2..=9).contains(&blobs), "{open:?}");
}

#[test]
fn running_out_of_descriptors_only_delays_routers_and_updates() {
    let mut rig = Rig::serving(50, "");
    let server = Some(rig.daemon.pid());
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let usual = prlimit(server, Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();
    let mut waiting: TcpStream = rig.dial("tcp");
    waiting.write_all(&pdu::reset_query(2)).unwrap();
    rig.daemon.wait_for_log("for now: Too many open files");
    assert_eq!(rig.poll(), rig.fleet.len());
    rig.offer();
    rig.daemon.wait_for_log("too many open files to take a message");

    prlimit(server, Resource::Nofile, usual).unwrap();
    assert!(read_answer(&mut waiting).unwrap().len() > 50 * 20);
    rig.converge();
    rig.assert_only_deltas();
}
