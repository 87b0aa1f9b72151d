//! The tables that caches are given: real exports moved to the present, or made-up ones.

use crate::content::Content;
use crate::load::router::{VERSION, kind};
use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::Deserialize;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{BufWriter, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

/// The global table of July 2025, and how it changed in half an hour.
pub const GLOBAL_VRPS: usize = 723_521;
const ADDED: usize = 9;
const REMOVED: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Vrp {
    prefix: IpNet,
    #[serde(rename = "maxLength")]
    max_length: u8,
    asn: u32,
}

impl Vrp {
    pub fn announcement(&self) -> Vec<u8> {
        let (kind, length, address) = match self.prefix.addr() {
            IpAddr::V4(address) => (kind::IPV4_PREFIX, 20, &address.octets()[..]),
            IpAddr::V6(address) => (kind::IPV6_PREFIX, 32, &address.octets()[..]),
        };
        let head =
            [VERSION, kind, 0, 0, 0, 0, 0, length, 1, self.prefix.prefix_len(), self.max_length, 0];
        [&head, address, &self.asn.to_be_bytes()].concat()
    }

    /// A line of a list of routes. It is valid if `shift` is 0.
    pub fn route(&self, shift: u32) -> String {
        format!("{} AS{}", self.prefix, self.asn.wrapping_add(shift))
    }

    /// Four in five are IPv4, most are /24 or /48, and few allow longer prefixes.
    fn made_up(random: &mut fastrand::Rng) -> Self {
        let (address, longest, span): (IpAddr, u8, u8) = match random.u8(..5) {
            0 => (Ipv6Addr::from(random.u128(0x2001 << 112..0x2c10 << 112)).into(), 48, 19),
            _ => (Ipv4Addr::from(random.u32(1 << 24..224 << 24)).into(), 24, 8),
        };
        let length = if random.u8(..3) == 0 { longest - random.u8(1..=span) } else { longest };
        Self {
            prefix: IpNet::new_assert(address, length).trunc(),
            max_length: if random.u8(..3) == 0 { longest } else { length },
            asn: random.u32(1..400_000),
        }
    }
}

/// The distinct VRPs of an rpki-client export.
pub fn parse(text: &str) -> Result<Vec<Vrp>> {
    #[derive(Deserialize)]
    struct Export {
        roas: Vec<Vrp>,
    }
    let mut vrps = serde_json::from_str::<Export>(text)?.roas;
    vrps.sort_unstable();
    vrps.dedup();
    Ok(vrps)
}

pub struct Table {
    pub content: Content,
    pub path: PathBuf,
    /// The seconds by which its expiry times were moved.
    shift: u64,
}

impl Table {
    fn new(vrps: &[Vrp], path: PathBuf) -> Self {
        let mut content = Content::default();
        vrps.iter().for_each(|vrp| content.apply(&vrp.announcement()));
        Self { content, path, shift: 0 }
    }

    /// The same table for the same size, every time.
    pub fn made_up(size: usize, path: PathBuf) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(8210);
        let mut vrps = Vec::with_capacity(size);
        while vrps.len() < size {
            vrps.resize_with(size, || Vrp::made_up(&mut random));
            vrps.sort();
            vrps.dedup();
        }
        Self::write(&vrps, path)
    }

    pub fn made_up_update(&self, path: PathBuf) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(6811);
        let mut vrps = parse(&fs::read_to_string(&self.path)?)?;
        for _ in 0..REMOVED.min(vrps.len()) {
            vrps.remove(random.usize(..vrps.len()));
        }
        vrps.extend((0..ADDED).map(|_| Vrp::made_up(&mut random)));
        vrps.sort();
        vrps.dedup();
        Self::write(&vrps, path)
    }

    /// An update's expiry times are moved as far as those of `earlier`, so that the same ones
    /// differ.
    pub fn import(export: &Path, earlier: Option<&Table>, path: PathBuf) -> Result<Self> {
        let read = || -> Result<_> {
            let file = File::open(export)?;
            let mut text = String::new();
            match export.extension().and_then(|extension| extension.to_str()) {
                Some("bz2") => bzip2::read::MultiBzDecoder::new(file).read_to_string(&mut text)?,
                Some("gz") => flate2::read::MultiGzDecoder::new(file).read_to_string(&mut text)?,
                _ => (&file).read_to_string(&mut text)?,
            };
            let shift =
                earlier.map_or_else(|| shift_to_present(&text), |earlier| Ok(earlier.shift))?;
            Ok((parse(&text)?, move_expiry(&text, shift)?, shift))
        };
        let (vrps, text, shift) = read().with_context(|| {
            format!("cannot read {} as an rpki-client export", export.display())
        })?;
        fs::write(&path, text)?;
        Ok(Self { shift, ..Self::new(&vrps, path) })
    }

    /// Copies the table, built just now, and syncs it so that no cache pays for writing it back.
    pub fn copy_to(&self, path: &Path) -> Result<()> {
        fs::copy(&self.path, path)?;
        let file = File::options().read(true).write(true).open(path)?;
        let mut head = Vec::new();
        (&file).take(4096).read_to_end(&mut head)?;
        let (offset, _) = build_time(&String::from_utf8_lossy(&head))?;
        file.write_all_at(now().as_bytes(), offset as u64)?;
        Ok(file.sync_all()?)
    }

    fn write(vrps: &[Vrp], path: PathBuf) -> Result<Self> {
        let mut out = BufWriter::new(File::create(&path)?);
        let tomorrow = UNIX_EPOCH.elapsed()?.as_secs() + 86_400;
        writeln!(out, "{{\n\t\"metadata\": {{ \"buildtime\": \"{}\" }},\n\t\"roas\": [", now())?;
        for (index, Vrp { prefix, max_length, asn }) in vrps.iter().enumerate() {
            let anchor = ["afrinic", "apnic", "arin", "lacnic", "ripe"][*asn as usize % 5];
            let expires = tomorrow + u64::from(*asn);
            let comma = if index + 1 < vrps.len() { "," } else { "" };
            write!(
                out,
                "\t\t{{ \"asn\": {asn}, \"prefix\": \"{prefix}\", \"maxLength\": {max_length}, "
            )?;
            writeln!(out, "\"ta\": \"{anchor}\", \"expires\": {expires} }}{comma}")?;
        }
        writeln!(out, "\t]\n}}")?;
        out.flush()?;
        Ok(Self::new(vrps, path))
    }
}

fn now() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now()).to_string()
}

/// Where the build time stands in an export, and its value.
fn build_time(text: &str) -> Result<(usize, SystemTime)> {
    let (_, rest) = text.split_once("\"buildtime\":").context("it has no buildtime")?;
    let rest = rest.trim_start().trim_start_matches('"');
    let stamp = rest.get(..now().len()).context("its buildtime is cut")?;
    Ok((text.len() - rest.len(), humantime::parse_rfc3339(stamp).context("bad buildtime")?))
}

/// The export's age and a day more: some caches drop expired VRPs, and all must serve the same
/// table for the whole run.
fn shift_to_present(text: &str) -> Result<u64> {
    Ok(build_time(text)?.1.elapsed().unwrap_or_default().as_secs() + 86_400)
}

fn move_expiry(text: &str, shift: u64) -> Result<String> {
    const KEY: &str = "\"expires\":";
    let mut parts = text.split(KEY);
    let mut moved = String::from(parts.next().unwrap_or_default());
    for part in parts.map(str::trim_start) {
        let (digits, rest) = part.split_at(part.bytes().take_while(u8::is_ascii_digit).count());
        let expires: u64 = digits.parse().context("an `expires` is not a number")?;
        write!(moved, "{KEY} {}{rest}", expires.saturating_add(shift))?;
    }
    Ok(moved)
}
