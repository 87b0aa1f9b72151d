//! Checking SSH passwords without holding up the loop, and at a bounded rate.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use aws_lc_rs::hmac::{self, Tag};

use crate::config::{LoadedConfig, Password, Secret};
use crate::server::pending_result::PendingResult;
use crate::transport::ssh::password;
use crate::worker::messages::WorkerRequest;

/// After a wrong or slow check, its address gets no other for this long. Right passwords are not
/// held up by each other, because many routers may share an address.
const SPACING: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(10);
/// The hashes that one attempt may be tried against.
const MAX_HASHES: usize = 8;

static DIGEST_KEY: LazyLock<Option<hmac::Key>> = LazyLock::new(|| {
    hmac::Key::generate(hmac::HMAC_SHA256, &aws_lc_rs::rand::SystemRandom::new()).ok()
});

thread_local! {
    // The server has one thread.
    static NEXT_CHECKS: RefCell<HashMap<IpAddr, Instant>> = RefCell::default();
    /// One for each address, or a hash slower than `SPACING` would let it fill the worker's queue.
    static HASHING: RefCell<HashMap<IpAddr, PendingResult<Option<usize>>>> = RefCell::default();
}

/// All that the server keeps of a password. It means nothing outside this process.
#[derive(Clone, Copy)]
struct Digest(Option<Tag>);

impl Digest {
    fn of(text: &str) -> Digest {
        Digest(DIGEST_KEY.as_ref().map(|key| hmac::sign(key, text.as_bytes())))
    }

    fn equals(&self, other: &Digest) -> bool {
        let tags = self.0.as_ref().zip(other.0.as_ref());
        tags.is_some_and(|(a, b)| {
            aws_lc_rs::constant_time::verify_slices_are_equal(a.as_ref(), b.as_ref()).is_ok()
        })
    }
}

pub struct Verifier {
    user: Option<String>,
    hash: Option<Secret>,
    /// Of a hashed password, only once a router has given it; from then on no worker is needed.
    known: Cell<Option<Digest>>,
    /// Of what was configured, to recognise it after a reload.
    identity: Digest,
}

impl Verifier {
    pub fn new(
        Password { user, hash, file }: &Password,
        loaded: &LoadedConfig,
    ) -> Result<Rc<Verifier>> {
        let (identity, known) = match (hash, file) {
            (Some(hash), None) => {
                (password::check_form(&hash.0).map(|()| Digest::of(&hash.0))?, None)
            }
            (None, Some(file)) => {
                loaded.secret(file).map(Digest::of).map(|digest| (digest, Some(digest)))?
            }
            _ => bail!("password takes exactly one of hash and file"),
        };
        Ok(Rc::new(Verifier {
            user: user.clone(),
            hash: hash.clone(),
            known: Cell::new(known),
            identity,
        }))
    }

    pub fn is_for(&self, user: &str) -> bool {
        self.user.as_ref().is_none_or(|own| own == user)
    }

    pub fn is_same_as(&self, other: &Verifier) -> bool {
        self.identity.equals(&other.identity)
    }
}

/// One password on its way to a verdict.
pub struct Attempt {
    pub user: String,
    password: Secret,
    address: IpAddr,
    candidates: Vec<Rc<Verifier>>,
    stage: Stage,
}

enum Stage {
    Queued,
    Verifying(PendingResult<Option<usize>>),
    /// A refusal is held back, to slow guessing.
    Refusing(Instant),
}

pub enum Progress {
    Wait(Instant),
    /// Have a worker run this, and call again.
    Delegate(Box<WorkerRequest>, PendingResult<Option<usize>>),
    Checked(Option<Rc<Verifier>>),
}

impl Attempt {
    pub(super) fn new(
        user: String,
        password: Secret,
        address: IpAddr,
        candidates: Vec<Rc<Verifier>>,
    ) -> Attempt {
        Attempt { user, password, address, candidates, stage: Stage::Queued }
    }

    pub fn advance(&mut self, now: Instant) -> Progress {
        match &self.stage {
            Stage::Queued => self.start(now),
            Stage::Verifying(pending_result) => match pending_result.take() {
                None => Progress::Wait(now + POLL),
                Some(Ok(Some(at))) if at < self.candidates.len() => {
                    self.candidates[at].known.set(Some(Digest::of(&self.password.0)));
                    Progress::Checked(Some(self.candidates[at].clone()))
                }
                Some(_) => self.refuse(now),
            },
            Stage::Refusing(at) if now < *at => Progress::Wait(*at),
            Stage::Refusing(_) => Progress::Checked(None),
        }
    }

    fn start(&mut self, now: Instant) -> Progress {
        if let Some(at) = NEXT_CHECKS
            .with_borrow(|checks| checks.get(&self.address).copied())
            .filter(|&at| at > now)
        {
            // Jitter gives the routers behind one address an equal chance to be next.
            return Progress::Wait(at + POLL.mul_f64(fastrand::f64()));
        }
        let given = Digest::of(&self.password.0);
        if let Some(right) = self
            .candidates
            .iter()
            .find(|one| one.known.get().is_some_and(|known| known.equals(&given)))
        {
            return Progress::Checked(Some(right.clone()));
        }
        NEXT_CHECKS.with_borrow_mut(|checks| {
            if checks.len() == checks.capacity() {
                checks.retain(|_, at| *at > now);
            }
            checks.insert(self.address, now + SPACING);
        });
        let is_hashing = HASHING.with_borrow_mut(|tickets| {
            tickets.retain(|_, pending_result| pending_result.is_shared());
            tickets.contains_key(&self.address)
        });
        if is_hashing {
            return Progress::Wait(now + SPACING + POLL.mul_f64(fastrand::f64()));
        }
        self.candidates.retain(|one| one.known.get().is_none());
        self.candidates.truncate(MAX_HASHES);
        let hashes: Vec<_> = self.candidates.iter().filter_map(|one| one.hash.clone()).collect();
        if hashes.is_empty() {
            return self.refuse(now);
        }
        let pending_result = PendingResult::new();
        HASHING.with_borrow_mut(|tickets| tickets.insert(self.address, pending_result.clone()));
        self.stage = Stage::Verifying(pending_result.clone());
        Progress::Delegate(
            Box::new(WorkerRequest::Verify { password: self.password.clone(), hashes }),
            pending_result,
        )
    }

    fn refuse(&mut self, now: Instant) -> Progress {
        self.stage = Stage::Refusing(now + SPACING);
        Progress::Wait(now + SPACING)
    }
}
