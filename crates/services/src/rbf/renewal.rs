//! Keeps something that has a lease fresh: one of this host's own rules, or a name's.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};
use waybill_crypto::signature::KeyId;
use waybill_rbf::gateway_rules::UseFlag;
use waybill_wire::backoff::Backoff;

use super::context::{Context, Task};
use super::failure::Failure;

const LEAST_PAUSE: Duration = Duration::from_millis(200);
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(400), Duration::from_secs(5));
/// What no packet has used for this long, nor for two leases, is left to run out.
const IDLE_TIME: Duration = Duration::from_secs(60);

pub struct Lease<T> {
    pub value: T,
    pub left: Duration,
    /// The certifier whose revocation voids it, if any.
    pub certifier: Option<KeyId>,
    /// The time until it should be renewed.
    pub pause: Duration,
}

impl<T> Lease<T> {
    /// Renewed after a tenth of the lease, so that the rest outlasts an outage of the certifier.
    pub fn renewed_early(value: T, left: Duration, certifier: KeyId) -> Self {
        Self { value, left, certifier: Some(certifier), pause: left / 10 }
    }
}

struct RenewalState<T> {
    /// The value, and the end of its lease.
    held: Option<(T, Instant)>,
    /// The last round's.
    failure: Option<Failure>,
    started: u64,
    finished: u64,
}

struct Shared<T> {
    state: watch::Sender<RenewalState<T>>,
    renew_now: Notify,
    usage: Option<Arc<UseFlag>>,
}

/// Dropping it ends the renewals.
pub struct Renewal<T> {
    shared: Rc<Shared<T>>,
    _task: Task,
}

impl<T: Clone + 'static> Renewal<T> {
    /// The log calls it `what`. With a `usage`, it is renewed only while packets use it. If that usage is stale,
    /// even the first round waits for a packet.
    pub fn start<F>(
        context: &Rc<Context>,
        what: String,
        usage: Option<Arc<UseFlag>>,
        work: impl FnMut() -> F + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Lease<T>, Failure>> + 'static,
    {
        let started = u64::from(usage.as_ref().is_none_or(|usage| !usage.is_stale()));
        let state = watch::Sender::new(RenewalState { held: None, failure: None, started, finished: 0 });
        let shared = Rc::new(Shared { state, renew_now: Notify::new(), usage });
        Self { _task: Task::start(Rc::clone(&shared).renew(Rc::clone(context), what, work)), shared }
    }

    /// The value and the time that is left, while its lease holds.
    pub fn held(&self) -> Option<(T, Duration)> {
        let state = self.shared.state.borrow();
        let (value, end) = state.held.as_ref()?;
        Some((value.clone(), end.checked_duration_since(Instant::now())?))
    }

    pub fn failure(&self) -> Option<Failure> {
        self.shared.state.borrow().failure.clone()
    }

    /// What is held, or else the outcome of the next round to end.
    pub async fn current(&self) -> Result<T, Failure> {
        self.shared.usage.iter().for_each(|usage| usage.mark());
        let next = self.shared.state.borrow().finished + 1;
        match self.held() {
            Some((value, _)) => Ok(value),
            None => self.outcome_of(next).await,
        }
    }

    pub fn renew_now(&self) {
        self.shared.renew_now.notify_one();
    }

    /// The outcome of a round that has not yet begun.
    pub async fn again(&self) -> Result<T, Failure> {
        let next = self.shared.state.borrow().started + 1;
        self.outcome_of(next).await
    }

    async fn outcome_of(&self, round: u64) -> Result<T, Failure> {
        let mut watch = self.shared.state.subscribe();
        if watch.borrow().started < round {
            self.renew_now();
        }
        let state = watch.wait_for(|state| state.finished >= round).await.map_err(Failure::local)?;
        let held = || state.held.clone().map(|(value, _)| value).ok_or_else(|| Failure::local("it has run out"));
        state.failure.clone().map_or_else(held, Err)
    }
}

impl<T> Shared<T> {
    async fn renew<F>(self: Rc<Self>, context: Rc<Context>, what: String, mut work: impl FnMut() -> F)
    where
        F: Future<Output = Result<Lease<T>, Failure>>,
    {
        if let Some(usage) = self.usage.as_ref().filter(|_| self.state.borrow().started == 0) {
            self.wait_for_use(usage).await;
            self.state.send_modify(|state| state.started += 1);
        }
        let (mut reset, mut retry) = (context.reset.subscribe(), RETRY);
        let (mut last_used, mut idle_time) = (Instant::now(), IDLE_TIME);
        let mut certifier = None;
        loop {
            if certifier.take_if(|certifier| context.trusted().find(*certifier).is_none()).is_some() {
                self.state.send_modify(|state| state.held = None);
            }
            let outcome = work().await;
            let pause = match &outcome {
                Ok(lease) => {
                    (retry, idle_time) = (RETRY, IDLE_TIME.max(2 * lease.left));
                    certifier = lease.certifier;
                    lease.pause
                }
                Err(_) => {
                    let left = self
                        .state
                        .borrow()
                        .held
                        .as_ref()
                        .and_then(|(_, end)| end.checked_duration_since(Instant::now()));
                    retry.take().min(left.map_or(Duration::MAX, |left| left / 4))
                }
            };
            self.record(&context, &what, outcome);
            tokio::select! {
                () = sleep(pause.max(LEAST_PAUSE)) => {}
                () = self.renew_now.notified() => last_used = Instant::now(),
                _ = reset.changed() => {}
            }
            if let Some(usage) = &self.usage {
                if usage.take() {
                    last_used = Instant::now();
                } else if last_used.elapsed() > idle_time {
                    self.wait_for_use(usage).await;
                    last_used = Instant::now();
                }
            }
            self.state.send_modify(|state| state.started += 1);
        }
    }

    fn record(&self, context: &Context, what: &str, outcome: Result<Lease<T>, Failure>) {
        let before = self.state.borrow().failure.as_ref().map(|failure| failure.cause);
        match &outcome {
            Ok(_) if before.is_some() => info!("{what}: it holds again"),
            Err(failure) if before != Some(failure.cause) => warn!("{what}: {failure}"),
            _ => {}
        }
        context.count(|status| match &outcome {
            Ok(_) => status.renewals += 1,
            Err(failure) => *status.failed.entry(failure.cause.into()).or_default() += 1,
        });
        self.state.send_modify(|state| {
            (state.finished, state.failure) = (state.started, outcome.as_ref().err().cloned());
            state.held = outcome.ok().map(|lease| (lease.value, Instant::now() + lease.left)).or(state.held.take());
        });
        context.renewed.notify_one();
    }

    /// Drops the value, and waits until a packet or a lookup wants it.
    async fn wait_for_use(&self, usage: &UseFlag) {
        usage.set_stale(true);
        self.state.send_modify(|state| state.held = None);
        while !usage.take() {
            tokio::select! {
                () = usage.notify.notified() => {}
                () = self.renew_now.notified() => return,
            }
        }
    }
}
