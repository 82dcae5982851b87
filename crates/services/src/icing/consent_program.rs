//! Asks an outside program before this realm gives consent. All but a yes within the time limit is a refusal.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;

use serde::Deserialize;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout_at};
use tracing::warn;
use waybill_config::routing::ConsentProgram;
use waybill_icing::control::message::{HopIds, Query, Reason, Reply};
use waybill_linux::clock;
use waybill_wire::bucket::Bucket;
use waybill_wire::path::{RealmId, Vnode};

use super::endpoint::{Endpoint, PendingConsent, SharedEndpoint};

const MAX_OPEN: usize = 256;
/// Anyone can make up realms, so the share is for each neighbour that requests come by.
const MAX_OPEN_BY_ONE: usize = 32;
const MAX_ANSWER_LEN: u64 = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Verdict {
    allow: bool,
    seconds: Option<u32>,
}

#[derive(Clone)]
pub struct ConsentQuestions {
    endpoint: SharedEndpoint,
    /// Each is the neighbour, the sender and its request's ID.
    open: Rc<RefCell<BTreeSet<(RealmId, RealmId, u64)>>>,
    log: Rc<Bucket>,
}

impl ConsentQuestions {
    pub fn new(endpoint: SharedEndpoint) -> Self {
        Self { endpoint, open: Rc::default(), log: Rc::new(Bucket::for_events(1, 3)) }
    }

    /// A repeat of an open request is ignored.
    pub fn handle_request(&self, endpoint: &mut Endpoint, request: PendingConsent) {
        let (open, came_by) = (&mut *self.open.borrow_mut(), &request.came_by);
        let key = (came_by[came_by.len().saturating_sub(2)], came_by[0], request.id);
        let has_room = open.len() < MAX_OPEN && open.iter().filter(|it| it.0 == key.0).count() < MAX_OPEN_BY_ONE;
        match endpoint.routing().consent_program.clone() {
            _ if open.contains(&key) => {}
            Some(program) if has_room => {
                open.insert(key);
                let questions = self.clone();
                spawn_local(async move {
                    questions.decide(&program, request).await;
                    questions.open.borrow_mut().remove(&key);
                });
            }
            _ => endpoint.answer(came_by, request.id, Reply::Refused { reason: Reason::NoRoom }, clock::now()),
        }
    }

    async fn decide(&self, program: &ConsentProgram, PendingConsent { came_by, id, mut query, paths }: PendingConsent) {
        let (Query::Consent { seconds, .. } | Query::GetPath { seconds, .. }) = &mut query else { return };
        let (deadline, wanted) = (Instant::now() + program.timeout, *seconds);
        let ask = |hops: HopIds| {
            let (question, program) = (question(&self.endpoint.borrow(), id, &hops, wanted), program.clone());
            (hops, spawn_local(timeout_at(deadline, async move { exchange(&program, &question).await })))
        };
        let (mut allowed, mut reason) = (Vec::new(), Reason::Policy);
        for (hops, task) in paths.into_iter().map(ask).collect::<Vec<_>>() {
            let problem = match task.await {
                Ok(Ok(Ok(Verdict { allow, seconds: limit }))) => {
                    if allow && limit != Some(0) {
                        *seconds = limit.unwrap_or(u32::MAX).min(*seconds);
                        allowed.push(hops);
                    }
                    continue;
                }
                Ok(Ok(Err(error))) => error.to_string(),
                _ => format!("it has not answered within {:?}", program.timeout),
            };
            reason = Reason::Undecided;
            if self.log.take_one(clock::now()) {
                warn!(
                    "routing: consent is refused, since the program at {} fails: {problem}",
                    program.socket.display()
                );
            }
        }
        let endpoint = &mut *self.endpoint.borrow_mut();
        // The terms may have changed meanwhile, so the consent is minted only now.
        let reply = match endpoint.server.answer(&mut endpoint.speaker, came_by[0], query, clock::now()) {
            Reply::Paths { certificate, mut paths } => {
                paths.retain(|path| allowed.contains(&path.hops));
                (!paths.is_empty()).then_some(Reply::Paths { certificate, paths })
            }
            reply => (!allowed.is_empty()).then_some(reply),
        };
        endpoint.answer(&came_by, id, reply.unwrap_or(Reply::Refused { reason }), clock::now());
        endpoint.flush();
    }
}

fn question(endpoint: &Endpoint, id: u64, hops: &HopIds, seconds: u32) -> String {
    let hop = |(realm, vnode): &(RealmId, Vnode)| {
        let name = endpoint.speaker.directory.identity(*realm).and_then(|it| it.name.as_ref()).map(ToString::to_string);
        json!({ "realm": realm.to_string(), "name": name, "vnode": vnode.0 })
    };
    let index = hops.iter().position(|(realm, _)| *realm == endpoint.own());
    let (path, seconds) =
        (hops.iter().map(hop).collect::<Vec<_>>(), seconds.min(endpoint.speaker.issuer.most_seconds()));
    format!("{}\n", json!({ "id": format!("{id:016x}"), "path": path, "index": index, "seconds": seconds }))
}

async fn exchange(program: &ConsentProgram, question: &str) -> io::Result<Verdict> {
    let (mut stream, mut line) = (UnixStream::connect(&program.socket).await?, Vec::new());
    stream.write_all(question.as_bytes()).await?;
    BufReader::new(stream.take(MAX_ANSWER_LEN)).read_until(b'\n', &mut line).await?;
    // The answer is not quoted, since a confused program could put anything there.
    serde_json::from_slice(&line)
        .map_err(|_| io::Error::other("its answer is not like {\"allow\": true, \"seconds\": 60}"))
}
