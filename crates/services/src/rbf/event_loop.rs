//! The event loop: it starts the services, and gives them their configuration, sockets and commands.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::warn;
use waybill_admin::request::RuleRequest;
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::clock;
use waybill_rbf::services::dns::Transport;
use waybill_rbf::services::registry::{self, ADDRESSES, LISTINGS, NAMES, OFFERS, Offer, Ownership};
use waybill_rbf::services::statements::{Listing, lease_left};

use super::context::{Context, Task};
use super::handler::{self, RequestHandler};
use super::names::Names;
use super::owner::Owner;
use super::publisher::Publisher;
use super::renewal::Renewal;
use super::return_rules::ReturnRules;
use super::sockets::{ListenAddress, Protocol};
use super::{Divert, Setup, dns_server, verdicts};
use crate::service::ReplySender;

const TICK: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

pub struct RuleServices {
    pub context: Rc<Context>,
    pub owner: Rc<Owner>,
    return_rules: Rc<ReturnRules>,
    pub names: Rc<Names>,
    pub publisher: Rc<Publisher>,
    pub handler: Rc<RequestHandler>,
    listeners: RefCell<HashMap<ListenAddress, (Protocol, Task)>>,
    verdicts: RefCell<Option<Renewal<()>>>,
}

impl RuleServices {
    pub fn new(context: Rc<Context>, divert: mpsc::Sender<Divert>) -> Rc<Self> {
        let owner = Owner::new(Rc::clone(&context));
        let return_rules = ReturnRules::new(Rc::clone(&context), Rc::clone(&owner));
        let names = Names::new(Rc::clone(&context), Rc::clone(&owner), Rc::clone(&return_rules), divert);
        let publisher = Publisher::new(Rc::clone(&owner), Rc::clone(&return_rules), Rc::clone(&names));
        let handler = RequestHandler::new(Rc::clone(&context), Rc::clone(&owner));
        let (listeners, verdicts) = Default::default();
        Rc::new(Self { context, owner, return_rules, names, publisher, handler, listeners, verdicts })
    }

    pub async fn run(
        self: Rc<Self>,
        mut setups: watch::Receiver<Setup>,
        mut commands: mpsc::Receiver<(RuleRequest, ReplySender)>,
    ) {
        let context = &self.context;
        let (mut timer, mut trusted, _sweeper) =
            (interval(TICK), context.trusted(), Task::start(sweep(Rc::clone(context))));
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.names.restore(|| self.reconfigure());
        loop {
            self.update_gauges();
            tokio::select! {
                // A command must find the configuration that an earlier one has loaded.
                biased;
                Ok(()) = setups.changed() => {
                    let old = context.setup.replace(setups.borrow_and_update().clone());
                    let is_reload = !Arc::ptr_eq(&old.config, &context.config());
                    if std::mem::replace(&mut trusted, context.trusted()).keys() != trusted.keys() || is_reload {
                        self.owner.discard_bindings();
                        context.reset.send_replace(());
                    }
                    if is_reload { self.reconfigure() } else { self.return_rules.follow_given_rules() }
                }
                command = commands.recv() => {
                    let Some((request, reply)) = command else { return };
                    let services = Rc::clone(&self);
                    spawn_local(async move { drop(reply.send(services.execute(request).await)) });
                }
                _ = timer.tick() => {
                    self.handler.grants.borrow_mut().expire(clock::now());
                    self.publisher.resume_plans();
                }
                () = context.renewed.notified() => {}
            }
        }
    }

    fn reconfigure(&self) {
        let config = self.context.config();
        self.handler.cookie_gate.borrow_mut().set_rate(config.requests_per_second);
        self.listen();
        self.return_rules.reconfigure();
        self.names.reconfigure();
        let (polled, dns) =
            (config.resolver.as_ref().and_then(|it| it.verdicts_at.clone()), Rc::clone(&self.names.dns));
        self.verdicts.replace(polled.map(|name| {
            Renewal::start(&self.context, name.to_string(), None, move || verdicts::poll(Rc::clone(&dns), name.clone()))
        }));
        self.publisher.reconfigure();
    }

    fn listen(&self) {
        let (wanted, listeners) = (self.context.setup.borrow().sockets.clone(), &mut *self.listeners.borrow_mut());
        listeners.retain(|place, (service, _)| wanted.0.get(place).is_some_and(|(other, _)| other == service));
        for (place, (service, socket)) in wanted.0 {
            if let Entry::Vacant(entry) = listeners.entry(place) {
                match self.serve(service, place.1, &socket) {
                    Ok(task) => drop(entry.insert((service, task))),
                    Err(error) => warn!("cannot listen at {}: {error}; reload to try again", place.0),
                }
            }
        }
    }

    fn serve(&self, service: Protocol, transport: Transport, socket: &Socket) -> io::Result<Task> {
        let (handler, names, socket) = (Rc::clone(&self.handler), Rc::clone(&self.names), socket.try_clone()?);
        Ok(match (service, transport) {
            (Protocol::Requests, _) => Task::start(handler::serve(handler, UdpSocket::from_std(socket.into())?)),
            (_, Transport::Udp) => {
                Task::start(dns_server::serve_udp(names, service, UdpSocket::from_std(socket.into())?))
            }
            (_, Transport::Tcp) => {
                Task::start(dns_server::serve_tcp(names, service, TcpListener::from_std(socket.into())?))
            }
        })
    }

    pub fn update_gauges(&self) {
        let unpublished = self.publisher.all().iter().filter(|it| it.renewal.held().is_none()).count();
        let (lacking, router) =
            (self.return_rules.lacking() + self.names.lacking() + unpublished, self.context.router());
        self.context.count(|status| {
            (status.services, status.lacking) = (self.context.config().names(), lacking as u64);
            (status.names, status.published) =
                (self.names.count() as u64, self.publisher.by_name.borrow().len() as u64);
            status.grants = self.handler.grants.borrow().count() as u64;
            status.certifiers = router.tables.certifiers.load().keys().len() as u64;
            status.revoked_certifiers = router.tables.verdicts.load().revoked.len() as u64;
        });
    }
}

fn has_expired(context: &Context, key: &str, value: &[u8]) -> bool {
    let (config, now) = (context.config(), clock::moment());
    if key.starts_with(LISTINGS.prefix) {
        let is_over = |listing: KeySigned<Listing>| lease_left(&listing, &context.trusted(), now).is_zero();
        config.dns.is_some() && registry::decode(value).is_some_and(is_over)
    } else {
        let end = if key.starts_with(OFFERS.prefix) {
            registry::decode(value).map(|it: Offer| it.expires)
        } else {
            registry::decode(value).map(|it: Ownership| it.until)
        };
        config.certifier.is_some() && end.is_some_and(|end| end <= now.time)
    }
}

/// Removes from the store what has run out.
async fn sweep(context: Rc<Context>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let records = context.records();
        for section in [ADDRESSES, NAMES, OFFERS, LISTINGS] {
            for key in records.entries(section.prefix).map(|(rest, _)| section.key(rest)) {
                // It may have been renewed while an earlier one was being removed.
                if context.records().value(&key).is_some_and(|value| has_expired(&context, &key, value))
                    && context.store.delete(&key).await.is_err()
                {
                    break;
                }
            }
        }
    }
}
