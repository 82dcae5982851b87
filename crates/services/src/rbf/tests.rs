//! The services' sockets and tables, past their figures in docs/reference/limits.md. All traffic is on the loopback.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::{LocalSet, spawn_local, yield_now};
use waybill_config::router::RouterConfig;
use waybill_crypto::signature::SigningSecret;
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::clock;
use waybill_linux::frames::Arena;
use waybill_rbf::certificate::{RuleId, RuleTerms};
use waybill_rbf::rule_file::RuleFile;
use waybill_rbf::services::cookie_gate::{CookieGate, GateResult};
use waybill_rbf::services::dns::{self, Question, RULE, Transport};
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::message::{Cookie, Head, Reply, Request};
use waybill_rbf::services::statements::{BindRequest, Listing, Verdict};
use waybill_store::settings::StoreConfig;

use super::caller::{Callee, Caller};
use super::dns_client::{read_frame, write_frame};
use super::*;

const SECRET: [u8; 32] = [7; 32];
const AUTHORITY: [u8; 32] = [8; 32];

/// Tasks may be spawned, and a test that waits in vain fails.
async fn locally(test: impl Future<Output = ()>) {
    LocalSet::new().run_until(tokio::time::timeout(Duration::from_secs(300), test)).await.unwrap();
}

async fn socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// A certifier, a name server, and a resolver that asks `server`. No socket is open yet.
fn services(server: SocketAddr) -> Rc<RuleServices> {
    let (directory, key) = (tempfile::tempdir().unwrap(), SigningSecret::from_bytes(&SECRET).public_key());
    let authority = SigningSecret::from_bytes(&AUTHORITY).public_key();
    let file = |name| directory.path().join(name);
    let text = format!(
        "[rbf]\ncertifiers = ['{key}']\nauthority = '{authority}'\nlisten = ['127.0.0.1']\nrequests_per_second = 1000000\n[certifier]\nkey_file = 'secret'\n\
         [dns]\nzones = ['test']\nlisten = ['127.0.0.1']\n[resolver]\nservers = ['{server}']\n"
    );
    waybill_settings::keys::write(&file("secret"), &SECRET).unwrap();
    std::fs::write(file("waybill.toml"), text).unwrap();
    let mut config = RouterConfig::load(&file("waybill.toml")).unwrap();
    config.pipeline.workers = 1;
    let store = Store::open(&StoreConfig { path: file("store"), realm: None, etcd: None }, config.realm.id()).unwrap();
    let router = Router::start(Arc::new(config), Arena::new(1500, 256).unwrap()).unwrap();
    let setup = Setup { config: router.config.rule_services.clone().unwrap(), router, sockets: Sockets::default() };
    let (divert, mut diversions) = mpsc::channel::<Divert>(1);
    spawn_local(async move {
        while let Some(divert) = diversions.recv().await {
            let _ = divert.send(Ok(()));
        }
    });
    RuleServices::new(Context::new(setup, store, watch::Sender::default()), divert)
}

fn domain(number: usize) -> Domain {
    Domain::parse(&format!("n{number}.test")).unwrap()
}

fn query(number: usize) -> Vec<u8> {
    dns::query(&domain(number), RULE).to_vec().unwrap()
}

#[tokio::test]
async fn a_dns_connection_takes_only_so_many_queries() {
    locally(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        spawn_local(dns_server::serve_tcp(
            services(socket().await.1).names.clone(),
            sockets::Protocol::NameServer,
            listener,
        ));
        let mut answers = 0;
        while answers < 999
            && write_frame(&mut stream, &query(0)).await.is_ok()
            && read_frame(&mut stream).await.is_ok()
        {
            answers += 1;
        }
        assert_eq!(answers, 256);
    })
    .await;
}

#[tokio::test]
async fn a_dns_query_is_only_so_long() {
    locally(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        spawn_local(dns_server::serve_tcp(
            services(socket().await.1).names.clone(),
            sockets::Protocol::NameServer,
            listener,
        ));
        for len in [4096, 4097] {
            let mut padded = query(0);
            padded.resize(len, 0);
            write_frame(&mut stream, &padded).await.unwrap();
            assert_eq!(read_frame(&mut stream).await.is_ok(), len == 4096);
        }
    })
    .await;
}

#[tokio::test]
async fn a_resolver_has_only_so_many_lookups_at_once() {
    locally(async {
        let ((silent, server), (listener, resolver), (client, _)) = (socket().await, socket().await, socket().await);
        let (services, mut buffer) = (services(server), [0; 512]);
        for number in 0..150 {
            client.send_to(&query(number), resolver).await.unwrap();
        }
        let listener = listener.into_std().unwrap();
        let unread = listener.try_clone().unwrap();
        spawn_local(dns_server::serve_udp(
            Rc::clone(&services.names),
            sockets::Protocol::Resolver,
            listener.try_into().unwrap(),
        ));
        let mut asked = HashSet::new();
        while asked.len() < 128 || unread.peek(&mut buffer).is_ok() {
            let len = silent.recv(&mut buffer).await.unwrap();
            // Without its ID.
            asked.insert(buffer[2..len].to_vec());
        }
        yield_now().await;
        assert_eq!(services.context.status.borrow().dns_queries, 128);
    })
    .await;
}

#[tokio::test]
async fn only_so_many_requests_wait_for_the_store() {
    locally(async {
        let ((socket, address), secret) = (socket().await, SigningSecret::generate());
        let (services, socket) = (services(address), Rc::new(socket));
        let bind_request = KeySigned::by(&secret, BindRequest { address: address.ip() });
        // Only a claim from a privileged port gets as far as the store.
        let address = SocketAddr::new(address.ip(), 1023);
        let client = handler::Client { socket, address, head: Head { id: 0, cookie: Cookie::default() } };
        (0..300).for_each(|_| {
            services.handler.handle(client.clone(), Request::Bind { bind_request: bind_request.clone() })
        });
        assert_eq!(services.context.status.borrow().refused, [("full".into(), 300 - 256)].into());
    })
    .await;
}

#[tokio::test]
async fn only_so_many_cookies_are_held() {
    locally(async {
        let ((service, address), (greet, mut greeted)) = (socket().await, mpsc::unbounded_channel());
        spawn_local(async move {
            let (mut cookie_gate, mut buffer) = (CookieGate::new([1; 32], 100), [0; 512]);
            while let Ok((len, from)) = service.recv_from(&mut buffer).await {
                let reply = match cookie_gate.admit(&buffer[..len], from, clock::now()) {
                    GateResult::Admitted(head, _) => head.encapsulate(&Reply::Done),
                    GateResult::Answered(head, reply) => {
                        greet.send(from.ip()).map(|()| head.encapsulate(&*reply)).unwrap()
                    }
                    GateResult::Ignored(_) => continue,
                };
                service.send_to(&reply, from).await.unwrap();
            }
        });
        let (caller, request) = (Caller::default(), Request::Grant { name: domain(0) });
        let mut needs_a_cookie = async |number: u32| {
            let from = IpAddr::from(Ipv4Addr::from_bits(127 << 24 | 1 << 16 | number));
            assert!(caller.call(Callee("test", address), Some(from), &request).await.is_ok());
            std::iter::from_fn(|| greeted.try_recv().ok()).any(|other| other == from)
        };
        for number in 0..=1024 {
            assert!(needs_a_cookie(number).await);
        }
        assert_eq!([needs_a_cookie(1).await, needs_a_cookie(0).await], [false, true]);
    })
    .await;
}

#[tokio::test]
async fn trust_leaves_room_for_revocations() {
    locally(async {
        let (services, authority) = (services(socket().await.1), SigningSecret::from_bytes(&AUTHORITY));
        for (number, is_revoked) in (0..=128).map(|number| (number, false)).chain([(0, true)]) {
            let verdict = KeySigned::by(&authority, Verdict { certifier: [number; 32], is_revoked });
            assert_eq!(verdicts::store_verdict(&services.context, &verdict).await.is_ok(), number < 128);
        }
    })
    .await;
}

/// Answers that every name has a rule, behind so many records that are none.
async fn list_every_name(server: UdpSocket, rubbish: u8) {
    let (secret, host, issued) = (SigningSecret::from_bytes(&SECRET), IpAddr::from([192, 0, 2, 1]), clock::now());
    let (owner, expires) = (secret.public_key().id(), issued + Duration::from_secs(3600));
    let addresses = [host.into()].into_iter().collect();
    let terms = RuleTerms { id: RuleId { owner, index: 0 }, is_source_rule: false, issued, expires, addresses };
    let (rule, mut buffer) = (terms.sign(&RuleFile::from_source("drop", &[]).unwrap().bytecode, &secret), [0; 512]);
    while let Ok((len, client)) = server.recv_from(&mut buffer).await {
        let question = Question::read(&buffer[..len], Transport::Udp).unwrap();
        let (name, mut reply) = (dns::domain(&question.query().name).unwrap(), question.reply(ResponseCode::NoError));
        let listing =
            Listing { name, owner, issued, expires, addresses: vec![host], granters: Vec::new(), rule: rule.clone() };
        let records =
            (0..rubbish).map(|it| dns::data(RULE, &it)).chain([dns::data(RULE, &KeySigned::by(&secret, listing))]);
        reply.answers = question.answers(records.map(|data| (900, data)));
        server.send_to(&question.encode(reply).unwrap(), client).await.unwrap();
    }
}

#[tokio::test]
async fn a_gateway_knows_only_so_many_names() {
    locally(async {
        let (server, address) = socket().await;
        let services = services(address);
        spawn_local(list_every_name(server, 0));
        for number in 0..1030 {
            assert_eq!(services.names.look_up(&domain(number)).await.err().map(|failure| failure.to_string()), None);
        }
        let known: HashSet<_> = services.names.known().iter().map(|name| name.domain.clone()).collect();
        assert!(known == (1030 - 1024..1030).map(domain).collect());
    })
    .await;
}

#[tokio::test]
async fn only_so_many_listings_of_an_answer_are_checked() {
    locally(async {
        for rubbish in [3, 4] {
            let (server, address) = socket().await;
            spawn_local(list_every_name(server, rubbish));
            assert_eq!(services(address).names.look_up(&domain(0)).await.is_ok(), rubbish == 3);
        }
    })
    .await;
}
