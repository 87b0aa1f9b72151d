//! The least that a full load can cost: a blocking server that answers any query with one sendfile,
//! or with the cipher and one copy.

use super::table;
use crate::load::router::{VERSION, kind};
use anyhow::Result;
use openssl::symm::{Cipher, Crypter, Mode};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::thread;

const WRITE_LEN: usize = 128 << 10;

pub fn serve(export: &Path, plain: SocketAddr, encrypted: SocketAddr) -> Result<()> {
    let mut response = vec![VERSION, kind::CACHE_RESPONSE, 0, 0, 0, 0, 0, 8];
    response.extend(
        table::parse(&fs::read_to_string(export)?)?.iter().flat_map(table::Vrp::announcement),
    );
    response.extend([VERSION, kind::END_OF_DATA, 0, 0]);
    response.extend([24, 0, 3600, 600, 7200].into_iter().flat_map(u32::to_be_bytes));
    let mut file = File::create_new(export.with_extension("pdus"))?;
    file.write_all(&response)?;
    file.sync_all()?;
    let len = response.len();
    let encrypted = TcpListener::bind(encrypted)?;
    thread::spawn(move || answer(&encrypted, |stream| encrypt_and_write(&response, stream)));
    answer(&TcpListener::bind(plain)?, |stream| {
        let mut offset = 0;
        while (offset as usize) < len {
            rustix::fs::sendfile(stream, &file, Some(&mut offset), len)?;
        }
        Ok(())
    })
}

fn answer(listener: &TcpListener, respond: impl Fn(&TcpStream) -> Result<()>) -> Result<()> {
    for stream in listener.incoming() {
        let mut stream = stream?;
        stream.set_nodelay(true)?;
        while stream.read_exact(&mut [0; 8]).is_ok() {
            respond(&stream)?;
        }
    }
    Ok(())
}

/// It encrypts with the library that libssh uses. What it then writes is the plain text, which
/// costs the same and lets the router check the table.
fn encrypt_and_write(response: &[u8], mut stream: &TcpStream) -> Result<()> {
    let mut cipher = Crypter::new(Cipher::aes_128_gcm(), Mode::Encrypt, &[0; 16], Some(&[0; 12]))?;
    let mut encrypted = vec![0; WRITE_LEN + 16];
    for part in response.chunks(WRITE_LEN) {
        cipher.update(part, &mut encrypted)?;
        stream.write_all(part)?;
    }
    Ok(())
}
