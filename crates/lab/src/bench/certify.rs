//! How many rules a running certifier signs, against its signature work alone.
//!
//! Each request is for a named rule with an owner and a middlebox. That takes four checks and two signatures, and the
//! certifier remembers none of them.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use serde::Serialize;
use waybill_crypto::random;
use waybill_crypto::signature::{Claim, SigningSecret};
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::clock;
use waybill_linux::namespace::end_with_parent;
use waybill_rbf::language::Constant;
use waybill_rbf::services::domain::Domain;
use waybill_rbf::services::message::{Cookie, Head, MAX_LEN, Reply, Request};
use waybill_rbf::services::statements::{Application, BindRequest, Binding, Party, Proposal};
use waybill_settings::keys;
use waybill_wire::codec::Codec;

use crate::node::own_program;
use crate::rules::compile;
use crate::{TIMEOUT, wait_for};

const RULE: &str = include_str!("../../../../config/rules/web-behind-ids.rule");
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(127, 0, 0, 2), Ipv4Addr::new(127, 0, 0, 3)];
const NAMES: usize = 100;
/// Requests are signed in advance, this many at a time. The baseline runs after each round.
const ROUND: usize = 500;
/// The most requests in flight.
const WINDOW: usize = 16;

#[derive(Serialize)]
pub struct Rates {
    pub rules: usize,
    pub rules_per_second: f64,
    pub bare_per_second: f64,
    pub ratio: f64,
}

/// A daemon that is only a certifier, on the loopback.
struct Daemon {
    directory: PathBuf,
    process: Option<Child>,
    address: SocketAddr,
}

impl Daemon {
    /// The configuration lists the clients' keys, so that they need no privileged port.
    fn start(secret: &SigningSecret, clients: &[SigningSecret; 2]) -> Result<Self> {
        let directory = std::env::temp_dir().join(format!("waybill-bench-{}", hex::encode(random::<8>())));
        let address = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        std::fs::create_dir(&directory).with_context(|| format!("cannot make {}", directory.display()))?;
        let (mut daemon, key) = (Self { directory, process: None, address }, secret.public_key());
        let config = daemon.directory.join("waybill.toml");
        keys::write(&daemon.directory.join("secret"), secret.expose())?;
        let listed = |(client, address): (&SigningSecret, _)| {
            format!("[[certifier.owner]]\nkey = '{}'\nprefixes = ['{address}']\n", client.public_key())
        };
        let owners: String = clients.iter().zip(ADDRESSES).map(listed).collect();
        std::fs::write(
            &config,
            format!(
                "[rbf]\ncertifiers = ['{key}']\nlisten = ['{address}']\nrequests_per_second = 10000000\n\
             [certifier]\nkey_file = 'secret'\nzones = ['bench']\n[control]\nsocket = '@waybill-bench-{key}'\n[store]\npath = 'store'\n{owners}"
            ),
        )?;
        let mut command = Command::new(own_program());
        end_with_parent(&mut command);
        daemon.process =
            Some(command.arg("run").arg("--config").arg(config).stdin(Stdio::null()).stderr(Stdio::null()).spawn()?);
        Ok(daemon)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.process.iter_mut().for_each(|process| drop(process.kill().and_then(|()| process.wait())));
        let _ = std::fs::remove_dir_all(&self.directory);
    }
}

struct Client {
    secret: SigningSecret,
    address: IpAddr,
    socket: UdpSocket,
    cookie: Cookie,
    bindings: Vec<KeySigned<Binding>>,
}

impl Client {
    fn bind(secret: SigningSecret, address: IpAddr, daemon: &Daemon) -> Result<Self> {
        let socket = UdpSocket::bind((address, 0))?;
        socket.connect(daemon.address).and_then(|()| socket.set_read_timeout(Some(TIMEOUT)))?;
        let request = Request::Bind { bind_request: KeySigned::by(&secret, BindRequest { address }) };
        let mut client = Self { secret, address, socket, cookie: Cookie::default(), bindings: Vec::new() };
        let binding = wait_for("the certifier", TIMEOUT, || {
            let sent = client.socket.send(&Head { id: 0, cookie: client.cookie }.encapsulate(&request));
            Ok(if let (Ok(_), Ok(Reply::Bound { binding })) = (sent, client.receive()) { Some(binding) } else { None })
        })?;
        Ok(Self { bindings: vec![binding], ..client })
    }

    fn receive(&mut self) -> Result<Reply> {
        let mut buffer = [0; MAX_LEN];
        let len = self.socket.recv(&mut buffer)?;
        let read = Head::split(&buffer[..len]).and_then(|(head, body)| Ok((head.cookie, Reply::from_bytes(body)?)));
        let reply;
        (self.cookie, reply) = read.map_err(|_| anyhow!("the certifier's reply is malformed"))?;
        Ok(reply)
    }

    /// Returns the time until the last reply.
    fn send_all(&mut self, requests: &[Vec<u8>]) -> Result<Duration> {
        let start = Instant::now();
        for number in 0..requests.len() + WINDOW {
            match (number >= WINDOW).then(|| self.receive()).transpose()? {
                None | Some(Reply::Named { .. }) => {}
                Some(Reply::Refused { refusal }) => bail!("the certifier refuses: {refusal}"),
                Some(_) => bail!("the certifier has not certified a rule"),
            }
            requests.get(number).map(|request| self.socket.send(request)).transpose()?;
        }
        Ok(start.elapsed())
    }
}

/// A certification request. Each `number` gives a different rule.
fn request([owner, middlebox]: &[Client; 2], number: usize) -> Result<Vec<u8>> {
    let constants = [
        ("Host", Constant::Address(owner.address)),
        ("Ids", Constant::Address(middlebox.address)),
        ("Port", Constant::Number(1 + number as u64 % 65_535)),
    ];
    let proposal = Proposal {
        owner: owner.secret.public_key().id(),
        index: number as u32,
        is_source_rule: false,
        is_template: false,
        addresses: vec![owner.address.into()],
        bytecode: compile(RULE, &constants.map(|(name, value)| (name.into(), value)))?,
        name: Domain::parse(&format!("host{}.bench", number % NAMES)),
        made: clock::now(),
    };
    let party = |it: &Client| Party {
        endorsement: proposal.endorse(
            &it.secret,
            vec![it.address],
            vec!["ids".into()],
            proposal.made + Duration::from_secs(600),
        ),
        bindings: it.bindings.clone(),
    };
    let application = Application { parties: vec![party(owner), party(middlebox)], proposal };
    Ok(Head { id: number as u64, cookie: owner.cookie }.encapsulate(&Request::Certify { application, policy: None }))
}

/// The signature work of a round, on the shortest messages and with every key already unpacked.
fn time_bare(secret: &SigningSecret) -> Duration {
    let claim = |_| {
        let message = random::<32>();
        Claim { key: secret.public_key(), message: message.into(), signature: secret.sign(&message) }
    };
    let (claims, start): (Vec<_>, _) = ((0..64).map(claim).collect(), Instant::now());
    for four in claims.chunks(4).cycle().take(ROUND) {
        four.iter().for_each(|claim| _ = black_box(claim.is_valid()));
        four[..2].iter().for_each(|claim| _ = black_box(secret.sign(&claim.message)));
    }
    start.elapsed()
}

pub fn measure(duration: Duration) -> Result<Rates> {
    let (secret, keys) = (SigningSecret::generate(), ADDRESSES.map(|_| SigningSecret::generate()));
    let (daemon, [owner, middlebox]) = (Daemon::start(&secret, &keys)?, keys);
    let mut clients =
        [Client::bind(owner, ADDRESSES[0].into(), &daemon)?, Client::bind(middlebox, ADDRESSES[1].into(), &daemon)?];
    let round = |clients: &mut [Client; 2], numbers: std::ops::Range<usize>| {
        let requests = numbers.map(|number| request(clients, number)).collect::<Result<Vec<_>>>()?;
        clients[0].send_all(&requests)
    };
    // A name's first rule waits for the store, and is not timed.
    round(&mut clients, 0..NAMES)?;
    let (mut served, mut alone, mut rules) = (Duration::ZERO, Duration::ZERO, 0);
    while served + alone < duration {
        served += round(&mut clients, NAMES + rules..NAMES + rules + ROUND)?;
        (alone, rules) = (alone + time_bare(&secret), rules + ROUND);
    }
    let [rules_per_second, bare_per_second] = [served, alone].map(|time| rules as f64 / time.as_secs_f64());
    Ok(Rates { rules, rules_per_second, bare_per_second, ratio: rules_per_second / bare_per_second })
}
