//! The floor for a full load over TCP: a blocking server that answers any query with one sendfile.

use super::table;
use crate::load::router::{VERSION, kind};
use anyhow::Result;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

pub fn serve(export: &Path, address: SocketAddr) -> Result<()> {
    let mut response = vec![VERSION, kind::CACHE_RESPONSE, 0, 0, 0, 0, 0, 8];
    response.extend(
        table::parse(&fs::read_to_string(export)?)?.iter().flat_map(table::Vrp::announcement),
    );
    response.extend([VERSION, kind::END_OF_DATA, 0, 0]);
    response.extend([24, 0, 3600, 600, 7200].into_iter().flat_map(u32::to_be_bytes));
    let mut file = File::create_new(export.with_extension("pdus"))?;
    file.write_all(&response)?;
    file.sync_all()?;
    for stream in TcpListener::bind(address)?.incoming() {
        let mut stream = stream?;
        stream.set_nodelay(true)?;
        while stream.read_exact(&mut [0; 8]).is_ok() {
            let mut offset = 0;
            while (offset as usize) < response.len() {
                rustix::fs::sendfile(&stream, &file, Some(&mut offset), response.len())?;
            }
        }
    }
    Ok(())
}
