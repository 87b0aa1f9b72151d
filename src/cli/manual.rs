use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap_mangen::roff::{Roff, bold, roman};

use crate::config::reference::{self, plain};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write them. If it is named man1, vrpd.toml.5 goes into man5 beside it
    dir: PathBuf,
}

pub fn run(Args { dir }: Args) -> Result<()> {
    write(&dir).with_context(|| format!("cannot write the manual to {}", dir.display()))
}

fn write(dir: &Path) -> io::Result<()> {
    let for_files = if dir.ends_with("man1") { dir.with_file_name("man5") } else { dir.to_owned() };
    fs::create_dir_all(dir)?;
    fs::create_dir_all(&for_files)?;
    clap_mangen::generate_to(super::command(), dir)?;
    fs::write(for_files.join("vrpd.toml.5"), configuration_page().render())
}

fn configuration_page() -> Roff {
    let mut page = Roff::new();
    page.control("TH", ["vrpd.toml", "5"]);
    page.control("SH", ["NAME"]).text([roman("vrpd.toml - the configuration of vrpd")]);
    page.control("SH", ["DESCRIPTION"]).text([roman(
        "The file is in TOML, and needs one source and one listener. Relative paths start at its \
         directory. vrpd check tests it, and vrpd reload applies it.",
    )]);
    for section in reference::sections() {
        page.control("SH", [if section.header.is_empty() { "TOP LEVEL" } else { section.header }]);
        for key in &section.keys {
            page.control("TP", []).text([bold(key.name)]);
            page.text([roman(format!(
                "{} Default: {}.",
                plain(key.meaning),
                plain(key.default).replace("; for example", ". Example:")
            ))]);
        }
    }
    page.control("SH", ["EXAMPLE"]).control("nf", []);
    include_str!("../../contrib/vrpd.toml").lines().for_each(|line| _ = page.text([roman(line)]));
    page.control("fi", []).control("SH", ["SEE ALSO"]).text([bold("vrpd"), roman("(1)")]);
    page
}
