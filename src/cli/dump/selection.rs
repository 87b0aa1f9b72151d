//! The part of a source that was asked for.

use ipnet::IpNet;

use crate::payload::{Asn, Dataset, Table, Vrp, parse_prefix};

#[derive(clap::Args)]
#[command(next_help_heading = "Selection")]
pub struct Selection {
    /// Only the records of this origin or customer; may be repeated
    #[arg(long, value_delimiter = ',')]
    pub asn: Vec<Asn>,
    /// Only the VRPs at or inside this prefix; may be repeated
    #[arg(long, value_delimiter = ',', value_parser = parse_prefix)]
    prefix: Vec<IpNet>,
    /// Also the VRPs that cover a --prefix
    #[arg(long, requires = "prefix")]
    covering: bool,
}

impl Selection {
    pub fn narrow(&self, data: &mut Dataset) {
        data.vrps.retain(|entry| self.has_vrp(&entry.record));
        data.keys.retain(|entry| self.has_other(entry.record.asn));
        data.aspas.retain(|entry| self.has_other(entry.record.customer()));
    }

    pub fn of(&self, table: Table) -> Table {
        let (mut vrps, mut keys, mut aspas) = table.into_parts();
        vrps.retain(|vrp| self.has_vrp(vrp));
        keys.retain(|key| self.has_other(key.asn));
        aspas.retain(|aspa| self.has_other(aspa.customer()));
        Table::new(vrps, keys, aspas)
    }

    fn has_asn(&self, asn: Asn) -> bool {
        self.asn.is_empty() || self.asn.contains(&asn)
    }

    fn has_vrp(&self, vrp: &Vrp) -> bool {
        let matches = |prefix: &IpNet| {
            prefix.contains(&vrp.prefix()) || (self.covering && vrp.prefix().contains(prefix))
        };
        self.has_asn(vrp.asn()) && (self.prefix.is_empty() || self.prefix.iter().any(matches))
    }

    fn has_other(&self, asn: Asn) -> bool {
        self.prefix.is_empty() && self.has_asn(asn)
    }
}
