//! The programs' socket: one line of JSON for each request, answer and event. Any user may connect.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Mutex;
use tokio::time::{MissedTickBehavior, sleep, timeout};
use waybill_admin::programs::{HandleList, PathInfo, ProgramRequest};
use waybill_admin::socket::{TIMEOUT, is_trusted, peer_user};
use waybill_linux::clock;
use waybill_services::ACCEPT_PAUSE;
use waybill_wire::bucket::Bucket;

use super::gateway_view::{GatewayView, User};
use super::{handles, paths, whois};

const MAX_CLIENTS: usize = 256;
const MAX_CLIENTS_OF_ONE: usize = 32;
const MAX_REQUEST_LEN: usize = 16 << 10;
const MAX_WATCHED: usize = 16;
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// For each user, whose further requests wait. One that can make other realms work counts as [`LOOKUP_COST`].
const REQUESTS_PER_SECOND: u32 = 1000;
const LOOKUP_COST: usize = 20;

/// A user's requests take turns under this lock while they wait for the bucket.
type Allowance = Mutex<Bucket>;

pub async fn accept(listener: UnixListener, view: GatewayView) {
    // Each client holds a `Weak` of its user's allowance.
    let mut users = HashMap::<u32, Arc<Allowance>>::new();
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let Some(user) = peer_user(&stream).map(|id| User { id, is_admin: is_trusted(&stream) }) else { continue };
        if users.len() >= MAX_CLIENTS {
            users.retain(|_, allowance| Arc::weak_count(allowance) > 0);
        }
        let is_full = users.values().map(Arc::weak_count).sum::<usize>() >= MAX_CLIENTS;
        let fresh = || Arc::new(Mutex::new(Bucket::for_events(REQUESTS_PER_SECOND, REQUESTS_PER_SECOND)));
        let allowance = users.entry(user.id).or_insert_with(fresh);
        if is_full || Arc::weak_count(allowance) >= MAX_CLIENTS_OF_ONE {
            let problem = format!("a user can have {MAX_CLIENTS_OF_ONE} connections, and all together {MAX_CLIENTS}");
            let _ = send(&mut stream, &json!({ "ok": false, "error": problem })).await;
        } else {
            tokio::spawn(serve(stream, view.clone(), user, Arc::downgrade(allowance)));
        }
    }
}

pub async fn answer(view: &GatewayView, user: User, request: ProgramRequest) -> Result<Value, String> {
    let mut answer = match request {
        ProgramRequest::Paths { to } | ProgramRequest::Watch { to } => {
            let destination = paths::locate(view, &to, None).await?;
            json!({ "to": to, "destination": destination, "paths": paths::list_measured(view, destination).await? })
        }
        ProgramRequest::Open(request) => json!(handles::open(view, user, &request).await?),
        ProgramRequest::Close { handle } => handles::close(&*view.now()?, user, handle).map(|()| json!({}))?,
        ProgramRequest::Handles {} => {
            let (own, mut handles) = (handles::of_user(&*view.now()?, user), Vec::new());
            for handle in own {
                handles.push(handles::describe(view, &handle).await?);
            }
            json!(HandleList { handles })
        }
        ProgramRequest::Whois { peer, local, protocol } => {
            json!(whois::answer(view, user, (peer, local), protocol).await?)
        }
    };
    answer["ok"] = true.into();
    Ok(answer)
}

/// A client that does not read is cut off.
async fn send(stream: &mut UnixStream, message: &Value) -> Option<()> {
    timeout(TIMEOUT, stream.write_all(format!("{message}\n").as_bytes())).await.ok()?.ok()
}

/// It is read from the answer to `watch`.
#[derive(Deserialize)]
struct Watched {
    to: String,
    destination: IpAddr,
    #[serde(rename = "paths")]
    reported: Vec<PathInfo>,
}

async fn serve(stream: UnixStream, view: GatewayView, user: User, allowance: Weak<Allowance>) -> Option<()> {
    let (mut reader, mut line, mut watched) = (BufReader::new(stream), Vec::new(), Vec::<Watched>::new());
    let mut timer = tokio::time::interval(WATCH_INTERVAL);
    timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let mut rest = (&mut reader).take((MAX_REQUEST_LEN - line.len()) as u64);
        tokio::select! {
            len = rest.read_until(b'\n', &mut line) => { len.ok()?; }
            _ = timer.tick(), if !watched.is_empty() => {
                for Watched { to, destination, reported } in &mut watched {
                    pay(&allowance, 1).await?;
                    let Ok(paths) = paths::list(&view, *destination).await else { continue };
                    if paths::has_changed(reported, &paths) {
                        send(reader.get_mut(), &json!({ "event": "paths", "to": to, "paths": paths })).await?;
                        *reported = paths;
                    }
                }
                continue;
            }
        }
        if line.len() == MAX_REQUEST_LEN {
            let problem = format!("a request must be shorter than {MAX_REQUEST_LEN} bytes");
            return send(reader.get_mut(), &json!({ "ok": false, "error": problem })).await;
        }
        let request = serde_json::from_slice(Some(&std::mem::take(&mut line)).filter(|line| !line.is_empty())?);
        let is_cheap = matches!(request, Ok(ProgramRequest::Whois { .. } | ProgramRequest::Close { .. }));
        pay(&allowance, if is_cheap { 1 } else { LOOKUP_COST }).await?;
        let outcome = match request {
            Ok(ProgramRequest::Watch { .. }) if watched.len() == MAX_WATCHED => {
                Err(format!("a connection can watch {MAX_WATCHED} destinations"))
            }
            Ok(request @ ProgramRequest::Watch { .. }) => answer(&view, user, request).await.inspect(|answer| {
                watched.extend(Watched::deserialize(answer));
            }),
            Ok(request) => answer(&view, user, request).await,
            Err(error) => Err(format!("this is not a request: {error}")),
        };
        send(reader.get_mut(), &outcome.unwrap_or_else(|error| json!({ "ok": false, "error": error }))).await?;
    }
}

/// `None` once the socket has been closed.
async fn pay(allowance: &Weak<Allowance>, cost: usize) -> Option<()> {
    let allowance = allowance.upgrade()?;
    let mut bucket = allowance.lock().await;
    let wait = bucket.wait(clock::now());
    if !wait.is_zero() {
        sleep(wait).await;
    }
    bucket.charge(clock::now(), cost);
    Some(())
}
