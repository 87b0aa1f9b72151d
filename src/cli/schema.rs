use std::io::{self, Write};

use anyhow::Result;

pub fn run() -> Result<()> {
    Ok(writeln!(io::stdout(), "{:#}", crate::config::schema())?)
}
