//! Sending our files to a repository (RFC 8181).

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use rpki::ca::publication::{
    self, Base64, Message, Publish, PublishDelta, Reply, Update, Withdraw,
};

use super::client;
use crate::ca::Home;
use crate::ca::parties::Repository;
use crate::payload::Timestamp;

/// Asks what the repository has and sends the difference in one request, so it does not matter what
/// became of an earlier one. Says whether the repository has what was signed before the call.
pub fn send(dir: &Path) -> Result<bool> {
    let _sending = client::take_turn(dir, "repository")?;
    let (_, state) = Home::open(dir)?;
    // After a change, what is signed may no longer fit together.
    let is_sound =
        state.edited.is_none() && state.period.is_some_and(|last| last.from <= Timestamp::now());
    let Some(repository) = state.parties.repository.as_ref().filter(|_| is_sound) else {
        return Ok(state.is_announced);
    };
    let Reply::List(list) = ask(dir, repository, Message::list_query())? else {
        bail!("it answers a list query with something else");
    };
    let listed = list.into_elements().into_iter().map(|element| element.unpack());
    let mut present = BTreeMap::from_iter(listed.filter_map(|(uri, hash)| {
        Some((uri.relative_to(&repository.base)?.to_owned(), (uri, hash)))
    }));
    let files = state.files();
    let mut delta = PublishDelta::empty();
    for (path, der) in &files {
        let content = Base64::from_content(der);
        match present.remove(path) {
            None => delta.add_publish(Publish::with_hash_tag(state.uri(path)?, content)),
            Some((_, hash)) if hash.matches(der) => {}
            Some((uri, hash)) => delta.add_update(Update::with_hash_tag(uri, content, hash)),
        }
    }
    present
        .into_values()
        .for_each(|(uri, hash)| delta.add_withdraw(Withdraw::with_hash_tag(uri, hash)));
    if !delta.is_empty() && ask(dir, repository, Message::delta(delta))? != Reply::Success {
        bail!("it answers a change with something else");
    }
    let (home, mut state) = Home::open(dir)?;
    if state.edited.is_none() && state.files() == files {
        state.note_announced(Timestamp::now());
        home.save(&state)?;
    }
    Ok(true)
}

fn ask(dir: &Path, repository: &Repository, query: Message) -> Result<Reply> {
    let xml = client::ask(
        dir,
        "repository",
        &repository.service,
        publication::CONTENT_TYPE,
        query.to_xml_bytes(),
    )?;
    match Message::decode(&xml[..]).and_then(Message::as_reply) {
        Ok(Reply::ErrorReply(errors)) => bail!(
            "it refuses: {}",
            errors.to_string().trim_start_matches("error reply including: ").trim_end()
        ),
        reply => reply.map_err(|error| anyhow!("the answer is not RFC 8181's: {error}")),
    }
}
