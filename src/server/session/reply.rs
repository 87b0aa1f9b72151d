//! Finding the reply to a PDU, which may mean waiting for its blob to be made.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::Session;
use crate::rtr::cache::{Body, Reply};
use crate::server::blob::Blob;
use crate::server::served_view::{BlobKey, Encoded};
use crate::view::Publication;

/// How long a query waits for its blob. Then it gets Cache Reset, or No Data Available.
const BLOB_PATIENCE: Duration = Duration::from_secs(20);

/// The same for a serial that a replica has not seen. It may be about to, or its upstream may have
/// the delta, for which it asks again at each interval.
const UNSEEN_PATIENCE: Duration = Duration::from_secs(5);
const UNSEEN_INTERVAL: Duration = Duration::from_millis(250);

/// A query that has not been answered because its blob is being made.
pub struct AwaitedBlob {
    key: BlobKey,
    /// The view's publication when the query came. That or a later one may answer it, so that a
    /// stream of updates cannot keep it waiting.
    number: u64,
    deadline: Instant,
    arrived: Option<Encoded>,
}

/// What to do about the first PDU of the inbox.
pub enum NextReply {
    /// There is no whole PDU.
    Nothing,
    WaitUntil(Instant),
    /// With the length of the PDU, and the records of the response.
    Send(usize, Reply, Option<Rc<Blob>>),
}

impl Session {
    /// Says whether the session has been waiting for a blob with this key.
    pub fn offer_blob(&mut self, key: BlobKey, encoded: &Encoded) -> bool {
        let Some(awaited) = self.awaited.as_mut().filter(|awaited| awaited.key == key) else {
            return false;
        };
        if encoded.serial.number >= awaited.number {
            awaited.arrived = Some(encoded.clone());
        }
        true
    }

    pub(super) fn next_reply(&mut self, now: Instant) -> NextReply {
        let view = self.policy.served_view.clone();
        let awaited = self.awaited.take();
        let arrived =
            awaited.as_ref().and_then(|awaited| Some((awaited.key, awaited.arrived.clone()?)));
        let serial =
            arrived.as_ref().map(|(_, encoded)| encoded.serial.clone()).or_else(|| view.current());
        let before = self.rtr.clone();
        let offer = serial.as_ref().map(|serial| &*serial.publication);
        let next = self.reply_from(offer);
        let (NextReply::Send(len, reply @ Reply::Data { version, body, .. }, _), Some(serial)) =
            (&next, &serial)
        else {
            return next;
        };
        view.note_query(*version, now);
        if *body == Body::Unchanged {
            return next;
        }
        let key = BlobKey { version: *version, body: *body };
        let encoded = match arrived {
            Some((own, encoded)) => Some(encoded).filter(|_| own == key),
            None => view.encoded(key),
        };
        if let Some(Encoded { blob: Some(blob), .. }) = encoded {
            return NextReply::Send(*len, reply.clone(), Some(blob));
        }
        self.rtr = before;
        let is_unseen = serial.publication.unseen(*body).is_some();
        let patience = if is_unseen { UNSEEN_PATIENCE } else { BLOB_PATIENCE };
        let first_wait = (serial.number, now + patience);
        let (number, deadline) =
            awaited.map_or(first_wait, |awaited| (awaited.number, awaited.deadline));
        if encoded.is_none() && now < deadline {
            view.want(key);
            self.awaited = Some(Box::new(AwaitedBlob { key, number, deadline, arrived: None }));
            let again = if is_unseen { now + UNSEEN_INTERVAL } else { deadline };
            return NextReply::WaitUntil(deadline.min(again));
        }
        if encoded.is_none() && !is_unseen {
            log::warn!("{self}: the worker for views has not encoded its response in time");
        }
        let without_deltas = Publication {
            earlier: Vec::new(),
            replication: None,
            ..Publication::clone(&serial.publication)
        };
        self.reply_from(Some(&without_deltas).filter(|_| *body != Body::Full))
    }

    fn reply_from(&mut self, offer: Option<&Publication>) -> NextReply {
        match self.rtr.receive(&self.inbox, &self.policy.protocol, offer) {
            Some((len, reply)) => NextReply::Send(len, reply, None),
            None => NextReply::Nothing,
        }
    }
}
