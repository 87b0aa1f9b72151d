//! An RRDP server on loopback. The benchmark includes this file too.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use rpki::rrdp::Hash;

use super::web::{Reply, Web};

const NOTIFICATION: &str = "/notification.xml";

/// One repository.
pub struct Rrdp {
    pub web: Web,
    /// The pause after each byte of the notification file.
    pub pace: Option<Duration>,
    objects: BTreeMap<String, Bytes>,
    /// The elements of the next delta.
    changes: String,
    serial: u64,
    /// The notification file's elements.
    snapshot: String,
    deltas: String,
}

impl Rrdp {
    pub fn new(web: Web) -> Rrdp {
        let (objects, changes, snapshot, deltas) = Default::default();
        Rrdp { web, pace: None, objects, changes, serial: 0, snapshot, deltas }
    }

    pub fn notify(&self) -> String {
        self.web.url(NOTIFICATION)
    }

    /// The host and module for its objects. Nothing speaks rsync there.
    pub fn place(&self) -> String {
        format!("{}/repo", self.web.address)
    }

    /// Replaces all files in the directory of these, with the next serial.
    pub fn put(&mut self, files: BTreeMap<String, Bytes>) {
        let directory = files.keys().next().unwrap().trim_end_matches(|last| last != '/');
        let old = self.objects.range(directory.to_owned()..).map(|(uri, _)| uri);
        let old = old.take_while(|uri| uri.starts_with(directory));
        for uri in Vec::from_iter(old.filter(|&uri| !files.contains_key(uri)).cloned()) {
            let hash = Hash::from_data(&self.objects.remove(&uri).unwrap());
            write!(self.changes, "<withdraw uri='{uri}' hash='{hash}'/>").unwrap();
        }
        for (uri, file) in files {
            let old = self.objects.insert(uri.clone(), file.clone());
            if self.serial > 0 && old.as_ref() != Some(&file) {
                self.changes += &publish(&uri, old.as_ref(), &file);
            }
        }
    }

    /// Announces the next serial, with a delta and a snapshot.
    pub fn commit(&mut self) {
        self.commit_delta();
        let objects: String =
            self.objects.iter().map(|(uri, file)| publish(uri, None, file)).collect();
        self.snapshot = format!("<snapshot {}/>", self.serve("snapshot", &objects));
        self.announce();
    }

    /// Likewise, but the snapshot stays out of date.
    pub fn commit_delta(&mut self) {
        self.serial += 1;
        let changes = std::mem::take(&mut self.changes);
        if self.serial > 1 {
            let file = self.serve("delta", &changes);
            write!(self.deltas, "<delta serial='{}' {file}/>", self.serial).unwrap();
        }
        self.announce();
    }

    pub fn announce(&self) {
        let xml = self.document("notification", &(self.snapshot.clone() + &self.deltas));
        let etag = format!("\"{}\"", Hash::from_data(xml.as_bytes()));
        self.web.set(
            NOTIFICATION,
            match self.pace {
                Some(pause) => Reply::ok(xml).dripping(pause),
                None => Reply::ok(xml).with("ETag", &etag),
            },
        );
    }

    /// Until the next announcement.
    pub fn fail(&self) {
        self.web.set(NOTIFICATION, Reply::new(503, "down"));
    }

    /// Gives the attributes that name the file.
    fn serve(&self, kind: &str, elements: &str) -> String {
        let path = format!("/{kind}-{}.xml", self.serial);
        let xml = self.document(kind, elements);
        let hash = Hash::from_data(xml.as_bytes());
        self.web.set(&path, Reply::ok(xml));
        format!("uri='{}' hash='{hash}'", self.web.url(&path))
    }

    fn document(&self, kind: &str, elements: &str) -> String {
        let session = format!("00000000-0000-4000-8000-{:012}", self.web.address.port());
        let head =
            format!("xmlns='http://www.ripe.net/rpki/rrdp' version='1' session_id='{session}'");
        format!("<{kind} {head} serial='{}'>{elements}</{kind}>", self.serial)
    }
}

fn publish(uri: &str, old: Option<&Bytes>, file: &[u8]) -> String {
    let hash = old.map(|old| format!(" hash='{}'", Hash::from_data(old))).unwrap_or_default();
    format!("<publish uri='{uri}'{hash}>{}</publish>\n", BASE64_STANDARD.encode(file))
}
