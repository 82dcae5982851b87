//! A line of sites, joined by Waybill or by WireGuard over veth links of their own.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use ipnet::IpNet;
use waybill_config::lab::files::interface_towards;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::netlink::Existing;

use crate::links::veth::connect;
use crate::node::{Node, output, own_program};
use crate::sandbox::LAB_DIRECTORY;
use crate::{TIMEOUT, wait_for};

pub const IPERF_PORT: u16 = 5201;
/// The one that `init` chooses.
pub const WAYBILL_PORT: u16 = 7001;
const WIREGUARD_PORT: u16 = 51820;

pub struct Line(Vec<Node>);

fn endpoint(site: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, 1 + site as u8)
}

fn address(site: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 1 + site as u8, 0, 1)
}

fn host_route(address: Ipv4Addr) -> IpNet {
    IpNet::V4(address.into())
}

/// Starts a program that ends with the sandbox.
pub fn start(node: &Node, command: &mut Command) -> Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    node.namespace.run(|| command.spawn())?.map(drop).with_context(|| format!("cannot run {program}; install it"))
}

impl Line {
    fn underlay(name: &str, sites: usize) -> Result<Self> {
        let nodes =
            (0..sites).map(|site| Node::create(&format!("{name}{sites}-{site}"))).collect::<Result<Vec<_>>>()?;
        for near in 0..sites - 1 {
            connect([&nodes[near], &nodes[near + 1]], DEFAULT_MTU, 1)?;
            for (own, other) in [(near, near + 1), (near + 1, near)] {
                let mut netlink = nodes[own].netlink()?;
                let link = netlink.existing_link(&interface_towards(&nodes[other].name))?.index;
                netlink.add_address(link, host_route(endpoint(own)))?;
                netlink.add_route(link, host_route(endpoint(other)), DEFAULT_MTU, Existing::Fail)?;
            }
        }
        Ok(Self(nodes))
    }

    /// The sites as `waybill init` sets them up. One in the middle is a firewall.
    pub fn of_waybill(sites: usize) -> Result<Self> {
        Self::underlay("wb", sites)?.run_waybill("", "")
    }

    /// Three sites. The middle one hands its packets to its kernel, after its firewall.
    pub fn through_kernel() -> Result<Self> {
        Self::underlay("kn", 3)?.run_waybill("function = [{ name = \"kernel\", kind = \"kernel\" }]\n", "")
    }

    /// Two hosts, and a plain Linux router between them.
    pub fn of_linux() -> Result<Self> {
        let line = Self::underlay("ip", 3)?;
        for end in [0, 2] {
            let (node, router) = (&line.0[end], line.middle());
            let (towards_router, towards_end) = (interface_towards(&router.name), interface_towards(&node.name));
            let ip = |node, words: String| output(node, Command::new("ip").args(words.split(' ')));
            ip(node, format!("address add {} dev {towards_router}", address(end)))?;
            ip(node, format!("route add {} via {} src {}", address(2 - end), endpoint(1), address(end)))?;
            ip(router, format!("route add {} dev {towards_end}", address(end)))?;
        }
        line.middle().namespace.run(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1"))??;
        line.serve()
    }

    /// Three sites. The middle one also has a path to each of `spokes` more, which get their keys and no daemon.
    pub fn through_hub(name: &str, spokes: usize) -> Result<Self> {
        let line = Self::underlay(name, 3)?;
        let spoke = |number| {
            let (name, hub) = (line.spoke_name(number), &line.middle().name);
            let address = Ipv4Addr::from_bits(address(3).to_bits() + number as u32);
            format!("[[site]]\nname = {name:?}\naddresses = [\"{address}\"]\n[[path]]\nsites = [{name:?}, {hub:?}]\n")
        };
        let more: String = (0..spokes).map(spoke).collect();
        line.run_waybill("", &more)
    }

    fn spoke_name(&self, number: usize) -> String {
        format!("{}-{number}", self.middle().name)
    }

    pub fn spoke_directory(&self, number: usize) -> PathBuf {
        Path::new(LAB_DIRECTORY).join(self.spoke_name(number))
    }

    /// `functions` are added to a site in the middle, and `more` to the description.
    fn run_waybill(self, functions: &str, more: &str) -> Result<Self> {
        let (sites, line) = (self.0.len(), self);
        let table = |(site, node): (usize, &Node)| {
            let is_between = site > 0 && site + 1 < sites;
            let allow = if is_between {
                format!("allow = [\"tcp/{IPERF_PORT}\", \"icmp\"]\n{functions}")
            } else {
                String::new()
            };
            let (name, endpoint, address) = (&node.name, endpoint(site), address(site));
            format!("[[site]]\nname = {name:?}\nendpoint = \"{endpoint}\"\naddresses = [\"{address}\"]\n{allow}")
        };
        let (tables, names): (String, Vec<_>) =
            (line.0.iter().enumerate().map(table).collect(), line.0.iter().map(|node| &node.name).collect());
        let description = line.first().directory.join("sites.toml");
        fs::write(&description, format!("{tables}[[path]]\nsites = {names:?}\n{more}"))?;
        output(line.first(), Command::new(own_program()).arg("init").arg(description).args(["--out", LAB_DIRECTORY]))?;
        for node in &line.0 {
            node.await_daemon(&mut node.start_daemon()?, |_| true)?;
        }
        line.serve()
    }

    /// One device at each site, with its default MTU. A site in the middle routes between its two peers, and filters nothing.
    pub fn of_wireguard(sites: usize, program: &Path) -> Result<Self> {
        let line = Self::underlay("wg", sites)?;
        let (key_file, mut public_keys) = (|node: &Node| node.directory.join("key"), Vec::new());
        for node in &line.0 {
            fs::write(key_file(node), output(node, Command::new("wg").arg("genkey"))?)?;
            public_keys.push(output(node, Command::new("wg").arg("pubkey").stdin(fs::File::open(key_file(node))?))?);
        }
        for (site, node) in line.0.iter().enumerate() {
            // The device has its node's name, since all the control sockets are in one directory.
            start(node, Command::new(program).args(["--foreground", &node.name]))?;
            let is_ready = || Ok(output(node, Command::new("wg").args(["show", &node.name])).ok());
            wait_for(&format!("{} to make its device", program.display()), TIMEOUT, is_ready)?;
            let mut set = Command::new("wg");
            set.args(["set", &node.name, "listen-port", &WIREGUARD_PORT.to_string(), "private-key"])
                .arg(key_file(node));
            for (peer, end) in [(site.wrapping_sub(1), 0), (site + 1, sites - 1)].into_iter().filter(|it| it.0 < sites)
            {
                set.args([
                    "peer",
                    public_keys[peer].trim(),
                    "endpoint",
                    &format!("{}:{WIREGUARD_PORT}", endpoint(peer)),
                ]);
                set.args(["allowed-ips", &address(end).to_string()]);
            }
            output(node, &mut set)?;
            let mut netlink = node.netlink()?;
            let device = netlink.existing_link(&node.name)?;
            netlink.bring_up(device.index)?;
            netlink.add_address(device.index, host_route(address(site)))?;
            for end in [0, sites - 1].into_iter().filter(|end| *end != site) {
                netlink.add_route(device.index, host_route(address(end)), device.mtu, Existing::Fail)?;
            }
            node.namespace.run(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1"))??;
        }
        line.serve()
    }

    /// Starts iperf3 at the far end, and waits until that can be reached.
    fn serve(self) -> Result<Self> {
        start(self.last(), Command::new("iperf3").arg("--server"))?;
        output(self.first(), Command::new("ping").args(["-c1", "-i0.1", "-w30", &self.far_address().to_string()]))?;
        Ok(self)
    }

    pub fn first(&self) -> &Node {
        &self.0[0]
    }

    pub fn middle(&self) -> &Node {
        &self.0[self.0.len() / 2]
    }

    pub fn last(&self) -> &Node {
        &self.0[self.0.len() - 1]
    }

    pub fn far_address(&self) -> Ipv4Addr {
        address(self.0.len() - 1)
    }
}
