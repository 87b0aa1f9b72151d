//! Writing a view's table as JSON, once per revision and encoding.

use std::fs::{self, File};
use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Map, json};

use super::messages::{Export, ViewRef};
use super::served::Served;
use crate::format::write;
use crate::payload::Table;

/// Writes nothing if the client `has` this revision.
pub fn export(view: &ViewRef, gzip: bool, has: &[String]) -> Result<Export> {
    let served = Served::open(view)?;
    let revision = served.revision()?;
    let name = format!("{revision}.json{}", if gzip { ".gz" } else { "" });
    let (dir, etag) = (view.state.exports(&view.name), format!("\"{name}\""));
    if has.iter().any(|known| known.trim_start_matches("W/") == etag || known == "*") {
        return Ok(Export { etag, path: None });
    }
    let path = dir.join(name);
    if !path.exists() {
        fs::create_dir_all(&dir)?;
        for old in fs::read_dir(&dir)?
            .flatten()
            .filter(|old| !old.file_name().to_string_lossy().starts_with(&revision))
        {
            fs::remove_file(old.path())?;
        }
        let draft = dir.join("new");
        let written = File::create(&draft).map_err(Into::into).and_then(|file| {
            if gzip {
                write_json(&served, GzEncoder::new(&file, Compression::fast()))?.finish()?;
            } else {
                write_json(&served, &file)?;
            }
            file.sync_all()?;
            anyhow::Ok(fs::rename(&draft, &path)?)
        });
        written
            .inspect_err(|_| _ = fs::remove_file(&draft))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Export { etag, path: Some(path) })
}

fn write_json<W: Write>(served: &Served, out: W) -> Result<W> {
    let metadata = served.generation.metadata();
    let (asserted, _) = served.exceptions()?.apply(Table::default());
    let mut data = served.generation.table()?.annotate(&served.datasets()?, &asserted);
    data.generated = served.built().or(Some(metadata.created));
    let mut out = BufWriter::with_capacity(256 << 10, out);
    write::json(&mut out, &data, Map::from_iter([("serial".into(), json!(metadata.serial))]))?;
    Ok(out.into_inner().map_err(|error| error.into_error())?)
}
