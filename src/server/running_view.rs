//! What the server knows of one view, and what it has asked the views' worker about it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use memmap2::Mmap;

use super::blob::Blob;
use super::large_file::LargeFile;
use super::pending_result::PendingResult;
use super::served_view::{BlobKey, Encoded, Numbered, ServedView};
use super::supervisor::{FromAnswer, Supervisor, WithFile};
use crate::rtr::cache::Body;
use crate::source::upstream::DeltaQuery;
use crate::sys;
use crate::view::watch::WatchStatus;
use crate::view::{Publication, ViewStatus};
use crate::wire::Attachment;
use crate::worker::messages::{Details, Encoding, TableRequest, ViewReport, WorkerRequest};

/// The deltas that are being made at one time. The rest wait in the server, where a new serial can
/// cancel them.
const MAX_DELTA_REQUESTS: usize = 8;
/// The pause after a blob could not be made.
const RETRY: Duration = Duration::from_millis(100);
/// How long the status waits for its details before it shows the last ones.
const DETAILS_PATIENCE: Duration = Duration::from_secs(3);
/// Without a worker nothing expires. A view is then not ready after the first of these times, and
/// has no table after the second.
const UNREADY_AFTER: Duration = Duration::from_secs(10);
const WITHDRAWN_AFTER: Duration = Duration::from_secs(3600);

/// One view in the server.
pub struct RunningView {
    pub served: Rc<ServedView>,
    pub status: ViewStatus,
    pub watch: Option<WatchStatus>,
    pub details: Details,
    /// The JSON of the SLURM rules that belongs to `details`.
    pub rules: Option<Rc<Rules>>,
    /// The present table's; see [`crate::worker::messages::TableReport`].
    pub export_tag: String,
    revision: u64,
    blob_requests: Vec<(BlobKey, Numbered, PendingResult<WithFile<Encoding>>)>,
    retry_at: Option<Instant>,
    details_request: Option<(PendingResult<WithFile<Details>>, Instant)>,
    /// Details that could not be had are not asked for again before this.
    details_retry_at: Option<Instant>,
    worker_lost_at: Option<Instant>,
    /// Plain and compressed.
    exports: [ExportSlot; 2],
}

/// The JSON of a view's SLURM rules.
pub struct Rules {
    pub json: Mmap,
    _file: LargeFile,
}

/// `/rpki.json`, ready to be sent.
pub struct Export {
    pub tag: String,
    pub file: LargeFile,
}

/// The last export in one encoding, and the making of the next.
#[derive(Default)]
struct ExportSlot {
    last: Option<Rc<Export>>,
    request: Option<PendingResult<WithFile<String>>>,
    waiting: Vec<PendingResult<Rc<Export>>>,
}

impl RunningView {
    pub fn new(served: Rc<ServedView>) -> RunningView {
        RunningView {
            served,
            status: ViewStatus::default(),
            watch: None,
            details: Details::default(),
            rules: None,
            export_tag: String::new(),
            revision: 0,
            blob_requests: Vec::new(),
            retry_at: None,
            details_request: None,
            details_retry_at: None,
            worker_lost_at: None,
            exports: Default::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.served.name
    }

    /// Says whether its sessions have something new to do.
    pub fn hear(&mut self, ViewReport { status, table, .. }: ViewReport, now: Instant) -> bool {
        // A worker that has just started may still be waiting for its sources.
        if table.is_none() && !status.is_settled {
            self.status.last_error = status.last_error;
            self.status.slurm_error = status.slurm_error;
            return false;
        }
        self.status = status;
        self.retry_at = None;
        self.details_retry_at = None;
        self.worker_lost_at = None;
        self.revision = table.as_ref().map_or(0, |table| table.revision);
        if self.revision == 0 {
            self.details = Details::default();
            self.rules = None;
        }
        self.export_tag = table.as_ref().map(|table| table.export_tag.clone()).unwrap_or_default();
        for slot in &mut self.exports {
            slot.last.take_if(|export| export.tag != self.export_tag);
        }
        let publication = table.map(|table| table.publication);
        let is_new = publication.as_ref() != self.served.publication().as_deref();
        if is_new {
            self.log(publication.as_ref());
            self.served.publish(publication, now);
        }
        (self.status.is_settled && self.served.settle()) || is_new
    }

    /// Call at each death of the views' worker. Says whether the table is withdrawn.
    pub fn lose_worker(&mut self, cause: &str, now: Instant) -> bool {
        let absence = now - *self.worker_lost_at.get_or_insert(now);
        self.status.last_error = Some(cause.into());
        self.status.is_ready &= absence < UNREADY_AFTER;
        let status = ViewStatus { is_settled: true, ..self.status.clone() };
        let name = self.name().into();
        absence >= WITHDRAWN_AFTER && self.hear(ViewReport { name, status, table: None }, now)
    }

    fn log(&self, publication: Option<&Publication>) {
        let name = self.name();
        match publication {
            Some(Publication { serial, counts, step, has_table: true, .. }) => {
                let step = step.map(|[added, removed]| format!(" (+{added} -{removed})"));
                let step = step.unwrap_or_default();
                log::info!("view {name}: serving serial {serial}{step}: {counts}");
            }
            Some(Publication { serial, .. }) => log::error!(
                "view {name}: serial {serial} withdraws all records; new routers get No Data \
                 Available"
            ),
            None => log::error!("view {name}: its table is gone; routers get No Data Available"),
        }
    }

    fn ask<T: FromAnswer>(
        &self,
        request: TableRequest,
        supervisor: &mut Supervisor,
    ) -> PendingResult<T> {
        supervisor.ask(WorkerRequest::Table(self.name().into(), request))
    }

    pub fn next_work(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Asks for the blobs that are wanted.
    pub fn request_blobs(&mut self, supervisor: &mut Supervisor, now: Instant) {
        self.retry_at.take_if(|at| *at <= now);
        let Some(current) = self.served.current().filter(|_| self.retry_at.is_none()) else {
            return;
        };
        while self.served.wants_any() {
            let keys = || self.blob_requests.iter().map(|(key, ..)| key);
            let is_unseen = |key: &BlobKey| current.publication.unseen(key.body).is_some();
            let [unseen, own] = [true, false].map(|kind| {
                keys().filter(|key| key.body != Body::Full && is_unseen(key) == kind).count()
            });
            let is_ready = |key: &BlobKey| {
                let has_room = MAX_DELTA_REQUESTS > if is_unseen(key) { unseen } else { own };
                (has_room || key.body == Body::Full) && keys().all(|own| own != key)
            };
            let Some(key @ BlobKey { version, body }) = self.served.take_wanted(is_ready) else {
                return;
            };
            let publication = &current.publication;
            let upstream = publication.replication.zip(self.status.in_use.first().cloned());
            let pending = match (publication.unseen(body), upstream) {
                (Some(from), Some((replication, source))) => {
                    let query =
                        DeltaQuery { from, to: replication.position, digest: publication.digest };
                    supervisor.ask(WorkerRequest::Delta { source, query, version })
                }
                _ => self.ask(
                    TableRequest::Encode { serial: publication.serial, version, body },
                    supervisor,
                ),
            };
            self.blob_requests.push((key, current.clone(), pending));
        }
    }

    /// Takes in the worker's answers, and gives the blobs among them.
    pub fn collect(&mut self, now: Instant) -> Vec<(BlobKey, Encoded)> {
        self.collect_details(now);
        self.exports.iter_mut().for_each(ExportSlot::collect);
        let mut arrived = Vec::new();
        for (key, serial, pending) in std::mem::take(&mut self.blob_requests) {
            let is_current = self.served.current().is_some_and(|own| own.number == serial.number);
            match pending.take().map(|answer| open_blob(answer?, serial.number)) {
                None => self.blob_requests.push((key, serial, pending)),
                Some(Ok(blob)) => {
                    let encoded = Encoded { serial, blob };
                    self.served.store(key, &encoded);
                    arrived.push((key, encoded));
                }
                Some(Err(cause)) => {
                    log::debug!("view {}: a response was not encoded: {cause}", self.name());
                    // The upstream is asked again only for as long as a router waits.
                    if serial.publication.unseen(key.body).is_some() {
                        continue;
                    }
                    self.served.want(key);
                    self.retry_at = self.retry_at.or(is_current.then_some(now + RETRY));
                }
            }
        }
        arrived
    }

    fn collect_details(&mut self, now: Instant) {
        let Some(answer) = self.details_request.as_ref().and_then(|(request, _)| request.take())
        else {
            return;
        };
        self.details_request = None;
        self.details_retry_at = Some(now + DETAILS_PATIENCE);
        let Ok(WithFile(details, file)) = answer else { return };
        let open = |file: Attachment| {
            sys::map_sealed(&file.0).map(|json| Rc::new(Rules { json, _file: file.into() }))
        };
        if let Ok(rules) = file.map(open).transpose()
            && self.revision != 0
        {
            self.details = details;
            self.rules = rules;
            self.details_retry_at = None;
        }
    }

    fn lacks_details(&self, now: Instant) -> bool {
        self.details.revision != self.revision && self.details_retry_at <= Some(now)
    }

    /// Whether they are out of date, and have not been ordered.
    pub fn needs_details(&self, now: Instant) -> bool {
        self.lacks_details(now) && self.details_request.is_none()
    }

    /// Whether newer ones are worth waiting for.
    pub fn awaits_details(&self, now: Instant) -> bool {
        let request = self.details_request.as_ref();
        self.lacks_details(now) && request.is_none_or(|(_, since)| now < *since + DETAILS_PATIENCE)
    }

    pub fn request_details(&mut self, supervisor: &mut Supervisor, now: Instant) {
        self.details_request = Some((self.ask(TableRequest::Details, supervisor), now));
    }

    /// An export that is up to date costs nothing, and all who wait for one share it.
    pub fn export(
        &mut self,
        gzip: bool,
        result: PendingResult<Rc<Export>>,
        supervisor: &mut Supervisor,
    ) {
        let slot = usize::from(gzip);
        if let Some(export) = self.exports[slot].last.as_ref().filter(|e| e.tag == self.export_tag)
        {
            return result.fill(Ok(export.clone()));
        }
        if self.exports[slot].request.is_none() {
            self.exports[slot].request = Some(self.ask(TableRequest::Export { gzip }, supervisor));
        }
        self.exports[slot].waiting.retain(PendingResult::is_shared);
        self.exports[slot].waiting.push(result);
    }
}

impl ExportSlot {
    fn collect(&mut self) {
        let Some(answer) = self.request.as_ref().and_then(PendingResult::take) else { return };
        let export = answer.and_then(|WithFile(tag, file)| {
            Ok(Rc::new(Export { tag, file: file.ok_or("the worker sent no file")?.into() }))
        });
        self.waiting.drain(..).for_each(|waiting| waiting.fill(export.clone()));
        self.request = None;
        self.last = export.ok();
    }
}

fn open_blob(answer: WithFile<Encoding>, number: u64) -> Result<Option<Rc<Blob>>, String> {
    let WithFile(Encoding::Blob(layout), file) = answer else { return Ok(None) };
    let blob = Blob::new(file.ok_or("the worker sent no file")?, layout, number);
    blob.map(|blob| Some(Rc::new(blob))).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Location, Source};
    use crate::payload::{Dataset, Now};
    use crate::view::{Data, Event, Machine, Origin, Settings, State};
    use crate::worker::messages::TableReport;

    #[test]
    fn a_table_without_a_worker_is_not_served_for_ever() {
        let source = Source { name: "s".into(), ..Source::new(Location::File("s".into())) };
        let origin = Origin { from: "s".into(), date: None, revision: String::new() };
        let data = Data::new(Dataset::default(), origin, Now::read());
        let events = vec![Event::Configure(Settings::of_source(&source)), Event::answer("s", data)];
        let machine = Machine::evaluate(State::default(), events, Now::read());
        let publication = machine.served_table("s").unwrap().publication;
        let table = Some(TableReport { publication, revision: 1, export_tag: String::new() });
        let status = ViewStatus { is_settled: true, is_ready: true, ..ViewStatus::default() };
        let mut view = RunningView::new(ServedView::new("s"));
        let start = Instant::now();
        view.hear(ViewReport { name: "s".into(), status, table }, start);

        let states = [Duration::ZERO, UNREADY_AFTER, WITHDRAWN_AFTER].map(|absence| {
            view.lose_worker("died", start + absence);
            (view.status.is_ready, view.served.publication().is_some())
        });
        assert_eq!(states, [(true, true), (false, true), (false, false)]);
    }
}
