//! A cache that says only what a test tells it to. Record `n` is 192.0.2.0/24 from AS `n`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::{following, source, wait_to_serve};
use crate::support::daemon::Daemon;
use crate::support::export::{Table, vrp};
use crate::support::pdu::{self, Pdu, encode, reset_query, serial_query};
use crate::support::{DEADLINE, wait_for};

pub const SESSION: u16 = 0x1234;
pub const RETRY: u32 = 2;

pub struct Mock(TcpListener);

pub struct Call {
    pub stream: TcpStream,
    pub version: u8,
}

pub fn table(asns: &[u32]) -> Table {
    asns.iter().map(|&asn| vrp("192.0.2.0/24", 24, asn)).collect()
}

impl Mock {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub fn source(&self, name: &str) -> String {
        source(name, &format!("tcp://{}", self.0.local_addr().unwrap()))
    }

    /// A daemon that holds records 1 and 2 at serial 1. `more` goes after the source.
    pub fn followed(more: &str) -> (Mock, Call, Daemon) {
        let mock = Mock::new();
        let daemon = following(&(mock.source("mock") + more));
        let mut call = mock.accept_reset(2);
        call.respond(1, &[1, 2], &[]);
        wait_to_serve(&daemon, &table(&[1, 2]));
        (mock, call, daemon)
    }

    /// The next connection, which must open with `query`.
    #[track_caller]
    pub fn accept(&self, query: &[u8]) -> Call {
        let (stream, _) = wait_for("a connection", || self.0.accept().ok());
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        let mut call = Call { stream, version: query[0] };
        call.expect(query);
        call
    }

    #[track_caller]
    pub fn accept_reset(&self, version: u8) -> Call {
        self.accept(&reset_query(version))
    }

    #[track_caller]
    pub fn accept_serial(&self, serial: u32) -> Call {
        self.accept(&serial_query(2, SESSION, serial))
    }
}

impl Call {
    #[track_caller]
    pub fn expect(&mut self, bytes: &[u8]) {
        let mut heard = vec![0; bytes.len()];
        self.stream.read_exact(&mut heard).unwrap();
        assert_eq!(heard, bytes);
    }

    #[track_caller]
    pub fn expect_error(&mut self, expected: u16) {
        let heard = pdu::read(&mut self.stream);
        assert!(
            matches!(heard, Some((_, Pdu::Error { code, .. })) if code == expected),
            "{heard:?}"
        );
    }

    pub fn send(&mut self, kind: u8, field: u16, body: &[u8]) {
        self.stream.write_all(&encode(self.version, kind, field, body)).unwrap();
    }

    pub fn prefix(&self, flags: u8, asn: u32) -> Vec<u8> {
        encode(
            self.version,
            4,
            0,
            &[[flags, 24, 24, 0], [192, 0, 2, 0], asn.to_be_bytes()].concat(),
        )
    }

    /// A response without its End of Data.
    pub fn begin(&mut self, announced: &[u32], withdrawn: &[u32]) {
        self.send(3, SESSION, &[]);
        for (flags, asns) in [(1, announced), (0, withdrawn)] {
            asns.iter().for_each(|&asn| self.stream.write_all(&self.prefix(flags, asn)).unwrap());
        }
    }

    pub fn respond(&mut self, serial: u32, announced: &[u32], withdrawn: &[u32]) {
        self.begin(announced, withdrawn);
        let body = [serial, 500, RETRY, 600].map(u32::to_be_bytes).concat();
        self.send(7, SESSION, if self.version == 0 { &body[..4] } else { &body });
    }

    /// Draws a Serial Query for `held`.
    #[track_caller]
    pub fn notify(&mut self, held: u32) {
        self.send(0, SESSION, &(held + 1).to_be_bytes());
        self.expect(&serial_query(self.version, SESSION, held));
    }

    pub fn error(&mut self, code: u16) {
        self.send(10, code, &[0; 8]);
    }
}
