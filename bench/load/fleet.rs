//! Any number of routers on one thread. A wrong answer at one of them fails the fleet.

use super::link::{Link, Target};
use super::router::{Answer, Held, NoData, OtherSession, Position, Router};
use crate::content::Content;
use anyhow::{Context, Result, ensure};
use mio::{Events, Poll, Token, unix::SourceFd};
use std::collections::{HashMap, VecDeque};
use std::io::ErrorKind;
use std::time::{Duration, Instant};

const READ_SIZE: usize = 256 * 1024;
const READS_PER_TURN: usize = 4;
/// How often a wait looks at its condition when no router has news.
const TICK: Duration = Duration::from_millis(20);

const RECONNECT_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("the connection failed")]
struct Disconnected;

struct Member {
    link: Link,
    router: Router,
    open: bool,
    content: Option<Content>,
}

pub struct Fleet {
    /// Every answer so far.
    pub answers: Vec<Answer>,
    pub bytes: u64,
    /// Makes each router start another full load as soon as it has an answer.
    pub reload: bool,
    /// Makes a router that loses its connection connect again, and resume.
    pub reconnects: bool,
    /// The routers that are about to, and when.
    returning: VecDeque<(Instant, usize)>,
    target: Target,
    patience: Duration,
    expected: Vec<Content>,
    published: HashMap<Position, Content>,
    holders: HashMap<Content, usize>,
    members: Vec<Member>,
    poll: Poll,
    events: Events,
    buffer: Vec<u8>,
}

impl Fleet {
    /// Each answer must leave its router with one of the `expected` tables, if any are given, and
    /// always with the same table as other routers at that serial. No wait lasts longer than
    /// `patience`.
    pub fn new(target: &Target, expected: &[Content], patience: Duration) -> Result<Self> {
        Ok(Self {
            answers: Vec::new(),
            bytes: 0,
            reload: false,
            reconnects: false,
            returning: VecDeque::new(),
            target: target.clone(),
            patience,
            expected: expected.to_vec(),
            published: HashMap::new(),
            holders: HashMap::new(),
            members: Vec::new(),
            poll: Poll::new()?,
            events: Events::with_capacity(1024),
            buffer: vec![0; READ_SIZE],
        })
    }

    /// Starts to connect one more router.
    pub fn add(&mut self, held: Option<Held>) -> Result<()> {
        let index = self.members.len();
        let link = self.connect(index)?;
        self.members.push(Member { link, router: Router::new(held), open: false, content: None });
        self.turn(index)
    }

    /// Adds `count` routers, `at_once` at a time, and returns the last answer once each has had
    /// one.
    pub fn join(&mut self, count: usize, at_once: usize, held: Option<Held>) -> Result<Answer> {
        let total = self.members.len() + count;
        while self.members.len() < total {
            self.wait("an answer", |fleet| fleet.waiting() < at_once)?;
            self.add(held)?;
        }
        self.wait("the last answers", |fleet| fleet.waiting() == 0)?;
        self.answers.last().copied().context("no routers were asked for")
    }

    /// Has the first router ask again, as if it held `held`.
    pub fn ask(&mut self, held: Option<Held>) -> Result<Answer> {
        let before = self.answers.len();
        self.members[0].router.ask_again(held);
        self.turn(0)?;
        self.wait("an answer", |fleet| fleet.answers.len() > before)?;
        Ok(self.answers[before])
    }

    pub fn all_hold(&self, content: Content) -> bool {
        self.holders.get(&content) == Some(&self.members.len())
    }

    /// Runs the routers until `done`.
    pub fn wait(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = Instant::now() + self.patience;
        while !done(self) {
            ensure!(Instant::now() < deadline, "waited {} s for {what}", self.patience.as_secs());
            self.step()?;
        }
        Ok(())
    }

    pub fn run_for(&mut self, duration: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < duration {
            self.step()?;
        }
        Ok(())
    }

    fn waiting(&self) -> usize {
        self.members.len() - self.holders.values().sum::<usize>()
    }

    fn describe(&self, index: usize) -> String {
        format!("router {} at {}", index + 1, self.target.address)
    }

    fn step(&mut self) -> Result<()> {
        match self.poll.poll(&mut self.events, Some(TICK)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        let ready: Vec<usize> = self.events.iter().map(|event| event.token().0).collect();
        ready.into_iter().try_for_each(|index| self.turn(index))?;
        let due = self.returning.iter().take_while(|(at, _)| *at <= Instant::now()).count();
        for (_, index) in Vec::from_iter(self.returning.drain(..due)) {
            self.members[index].link = self.connect(index)?;
            self.turn(index)?;
        }
        Ok(())
    }

    fn connect(&mut self, index: usize) -> Result<Link> {
        let link = Link::connect(&self.target).with_context(|| self.describe(index))?;
        let (fd, interest) = link.waits_for();
        self.poll.registry().register(&mut SourceFd(&fd), Token(index), interest)?;
        Ok(link)
    }

    fn disconnect(&mut self, index: usize, keeps_table: bool) {
        let member = &mut self.members[index];
        // libssh may have closed the socket already.
        let _ = self.poll.registry().deregister(&mut SourceFd(&member.link.waits_for().0));
        member.router = Router::new(member.router.held().filter(|_| keeps_table));
        member.open = false;
        if let Some(old) = member.content.take() {
            self.holders.entry(old).and_modify(|count| *count -= 1);
        }
        self.returning.push_back((Instant::now() + RECONNECT_DELAY, index));
    }

    fn turn(&mut self, index: usize) -> Result<()> {
        let is_passing = |error: &anyhow::Error| {
            error.is::<Disconnected>() || error.is::<NoData>() || error.is::<OtherSession>()
        };
        match self.exchange(index) {
            Err(error) if self.reconnects && is_passing(&error) => {
                self.disconnect(index, !error.is::<OtherSession>());
                return Ok(());
            }
            outcome => outcome.with_context(|| self.describe(index))?,
        }
        // Registering again makes epoll report what the turn left in the socket.
        let (fd, interest) = self.members[index].link.waits_for();
        Ok(self.poll.registry().reregister(&mut SourceFd(&fd), Token(index), interest)?)
    }

    fn exchange(&mut self, index: usize) -> Result<()> {
        let member = &mut self.members[index];
        member.open = member.open || member.link.open().context(Disconnected)?;
        if !member.open {
            return Ok(());
        }
        for reads in 1.. {
            let member = &mut self.members[index];
            if let Some(query) = member.router.query() {
                member.link.send(&query).context(Disconnected)?;
            }
            // libssh may hold bytes that epoll cannot see, so only a TCP turn may end before they
            // run out.
            if reads > READS_PER_TURN && matches!(member.link, Link::Tcp { .. }) {
                break;
            }
            let bulk = member.router.is_loading() && reads <= READS_PER_TURN;
            let length = member.link.read(&mut self.buffer, bulk).context(Disconnected)?;
            if length == 0 {
                break;
            }
            self.bytes += length as u64;
            if let Some(answer) = member.router.receive(&self.buffer[..length])? {
                self.accept(index, answer)?;
            }
        }
        Ok(())
    }

    fn accept(&mut self, index: usize, answer: Answer) -> Result<()> {
        let Held { position, content } = answer.held;
        if let Some(first) = self.expected.first() {
            ensure!(
                self.expected.contains(&content),
                "it holds {content}, but the table has {first}"
            );
        }
        let other = *self.published.entry(position).or_insert(content);
        ensure!(other == content, "it holds {content}, but the same serial gave {other} before");
        let member = &mut self.members[index];
        if let Some(old) = member.content.replace(content) {
            self.holders.entry(old).and_modify(|count| *count -= 1);
        }
        *self.holders.entry(content).or_default() += 1;
        if self.reload {
            member.router.ask_again(None);
        }
        self.answers.push(answer);
        Ok(())
    }
}
