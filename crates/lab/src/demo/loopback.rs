//! The ICING demonstration without namespaces: daemons that peer over loopback UDP, and have no gateways.
//!
//! Each link is a UDP relay that both its ends have as their peer, so that packets can be injected on it.

use std::fs::{self, DirBuilder, File};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use waybill_admin::client::ask_status;
use waybill_admin::status::Status;
use waybill_config::lab::NodeId;
use waybill_config::lab::files::{RealmKeys, interface_towards};
use waybill_linux::namespace::end_with_parent;

use super::TIMEOUT;
use super::cheats::{self, ALICE, BOB, DemoNetwork, ISP, LINKS, NODES};
use super::paths::Transfer;
use crate::node::own_program;
use crate::wait_for;

/// The packets in one burst, which must fit in a socket's buffer.
const BURST: u64 = 20;
const BURSTS: u64 = 50;
const PAYLOAD_LEN: usize = 1024;

struct Link {
    relay: UdpSocket,
    /// Where its two nodes listen.
    ends: [SocketAddr; 2],
}

/// Its daemons end with the thread that started it.
pub struct Loopback {
    name: String,
    realms: Vec<RealmKeys>,
    links: Vec<Link>,
}

fn bind() -> Result<UdpSocket> {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot open a UDP socket on 127.0.0.1")
}

impl Link {
    /// Also returns sockets that reserve the ends' UDP ports until the daemons start.
    fn open() -> Result<(Self, [UdpSocket; 2])> {
        let (relay, held) = (bind()?, [bind()?, bind()?]);
        let (socket, ends) = (relay.try_clone()?, [held[0].local_addr()?, held[1].local_addr()?]);
        std::thread::Builder::new().spawn(move || {
            let mut datagram = [0; 2048];
            while let Ok((len, source)) = socket.recv_from(&mut datagram) {
                if let Some(end) = ends.iter().position(|end| *end == source) {
                    let _ = socket.send_to(&datagram[..len], ends[1 - end]);
                }
            }
        })?;
        Ok((Self { relay, ends }, held))
    }
}

impl Loopback {
    pub fn start() -> Result<Self> {
        let (links, held): (_, Vec<_>) = LINKS.iter().map(|_| Link::open()).collect::<Result<_>>()?;
        let (name, realms) = (format!("waybill-demo-{:016x}", fastrand::u64(..)), NODES.map(|_| RealmKeys::generate()));
        let (network, directory) = (Self { name, realms: realms.into(), links }, std::env::temp_dir());
        let directory = directory.join(&network.name);
        let unwritable = || format!("cannot make {}; set TMPDIR to a directory of yours", directory.display());
        DirBuilder::new().mode(0o700).create(&directory).with_context(unwritable)?;
        drop(held);
        let outcome = network.start_daemons(&directory);
        // The daemons have read their files by now.
        fs::remove_dir_all(&directory)?;
        outcome.map(|()| network)
    }

    fn start_daemons(&self, directory: &Path) -> Result<()> {
        let start = |node: NodeId| self.start_daemon(node, &directory.join(NODES[node]));
        for (node, daemon) in (0..NODES.len()).map(start).collect::<Result<Vec<_>>>()?.iter_mut().enumerate() {
            wait_for(&format!("the router of {}", NODES[node]), TIMEOUT, || {
                if daemon.try_wait()?.is_some() {
                    let log = fs::read_to_string(directory.join(NODES[node]).join("log"))?;
                    bail!("{}: {}", NODES[node], log.lines().last().unwrap_or("its daemon ended"));
                }
                Ok(ask_status(&self.socket(node)).ok().map(drop))
            })?;
        }
        Ok(())
    }

    fn start_daemon(&self, node: NodeId, directory: &Path) -> Result<Child> {
        let mut text = "[realm]\nkey_file = \"realm.key\"\nvnode_key_file = \"realm.vnode\"\n".to_owned();
        let mut ports = vec!["local".to_owned()];
        for (nodes, Link { relay, ends }) in LINKS.iter().zip(&self.links) {
            let Some(end) = nodes.iter().position(|other| *other == node) else { continue };
            let (name, id) = (interface_towards(NODES[nodes[1 - end]]), self.realms[nodes[1 - end]].secret.id());
            let (listen, peer) = (ends[end], relay.local_addr()?);
            text +=
                &format!("[[port]]\nname = {name:?}\nlisten = \"{listen}\"\npeer = \"{peer}\"\nneighbor = \"{id}\"\n");
            ports.push(name);
        }
        text += &format!("[[vnode]]\nprefix = \"0/0\"\nfrom = {ports:?}\nto = {ports:?}\n");
        fs::create_dir(directory)?;
        self.realms[node].write(directory)?;
        fs::write(directory.join("waybill.toml"), text)?;
        let mut command = Command::new(own_program());
        command.arg("run").arg("--config").arg(directory.join("waybill.toml")).arg("--socket").arg(self.socket(node));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(directory.join("log"))?);
        // Its replay counters then go with its other files.
        command.env("RUNTIME_DIRECTORY", directory);
        end_with_parent(&mut command);
        command.spawn().context("cannot start a daemon")
    }

    fn socket(&self, node: NodeId) -> PathBuf {
        format!("@{}-{}", self.name, NODES[node]).into()
    }

    /// Sends good packets in alice's name, and waits until bob has verified them all.
    pub fn transfer(&self) -> Result<Transfer> {
        let mut alice = cheats::forger(&cheats::hops(&self.realms), &self.realms[..=ALICE]);
        for sent in (1..=BURSTS).map(|burst| burst * BURST) {
            (0..BURST).try_for_each(|_| self.inject([ALICE, ISP], &alice.full(&[0; PAYLOAD_LEN])))?;
            wait_for("bob to get alice's packets", TIMEOUT, || {
                Ok((ask_status(&self.socket(BOB))?.delivered == sent).then_some(()))
            })?;
        }
        let mut transfer = Transfer::count((BURSTS * BURST) as usize * PAYLOAD_LEN, &self.statuses()?)?;
        transfer.packets[ALICE] = BURSTS * BURST;
        Ok(transfer)
    }
}

impl DemoNetwork for Loopback {
    fn realms(&self) -> &[RealmKeys] {
        &self.realms
    }

    fn statuses(&self) -> Result<Vec<Status>> {
        (0..NODES.len()).map(|node| ask_status(&self.socket(node))).collect()
    }

    fn inject(&self, link: [NodeId; 2], packet: &[u8]) -> Result<()> {
        let (_, Link { relay, ends }) =
            LINKS.iter().zip(&self.links).find(|(it, _)| **it == link).context("no such link")?;
        Ok(relay.send_to(packet, ends[1]).map(drop)?)
    }
}
