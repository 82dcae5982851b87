//! A configuration's `[[port]]` entries.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use toml::Spanned;
use waybill_groups::settings::GUESTS_PORT;
use waybill_linux::backend::{Attachment, Backend, MTU_RANGE, Medium, Overlay};
use waybill_linux::udp::HostPort;
use waybill_linux::{BACKENDS, overlay, xdp};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};
use waybill_settings::units;
use waybill_wire::path::RealmId;
use waybill_wire::port::{MAX_PORTS, PortId};
use waybill_wire::rate::Rate;
use waybill_wire::suggest::suggest;

use super::numbering::Numbering;
use super::schema::{PortTable, RouterFile};
use super::values;
use crate::schema::PeerRole;

/// An MTU of 1,500 bytes, less the IPv6 and UDP headers.
const OVERLAY_MTU: usize = 1452;
const DEFAULT_DEAD_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct PortConfig {
    pub id: PortId,
    pub name: String,
    pub medium: Medium,
    /// The neighbour's identities. There are none on a port that carries only RBF.
    pub neighbor: Vec<RealmId>,
    pub mtu: Option<usize>,
    pub backend: Backend,
    pub rate: Option<Rate>,
    /// The link's capacity in each direction.
    pub capacity: Option<Rate>,
    pub risk: f64,
    /// The dead interval: how long a neighbour that has answered before may stay silent.
    pub silence: Duration,
}

impl PortConfig {
    /// A port on the interface of the same name, with everything else at its default.
    pub fn new(id: PortId, name: &str, neighbor: Option<RealmId>, mtu: Option<usize>) -> Self {
        let (medium, neighbor) = (Medium::Interface(name.into()), neighbor.into_iter().collect());
        Self {
            id,
            name: name.into(),
            medium,
            neighbor,
            mtu,
            backend: xdp::AUTO,
            rate: None,
            capacity: None,
            risk: values::DEFAULT_RISK,
            silence: DEFAULT_DEAD_INTERVAL,
        }
    }

    /// The incoming and the outgoing capacity, if known.
    pub fn capacities(&self) -> Option<[Rate; 2]> {
        let incoming = self.capacity.or(self.rate)?;
        Some([incoming, self.rate.map_or(incoming, |rate| rate.min(incoming))])
    }

    pub fn interface(&self) -> Option<&str> {
        if let Medium::Interface(name) = &self.medium { Some(name) } else { None }
    }

    fn listen(&self) -> Option<&HostPort> {
        if let Medium::Overlay(overlay) = &self.medium { overlay.listen.as_ref() } else { None }
    }

    /// Whether the two cannot be open at once.
    pub fn clashes_with(&self, other: &Self) -> bool {
        match (&self.medium, &other.medium) {
            (Medium::Overlay(one), Medium::Overlay(two)) => {
                one.listen.as_ref().zip(two.listen.as_ref()).is_some_and(|(one, two)| {
                    let is_wildcard = |listen: &HostPort| listen.ip().is_some_and(|ip| ip.is_unspecified());
                    one.port == two.port && one != two && (is_wildcard(one) || is_wildcard(two))
                })
            }
            (one, two) => one == two,
        }
    }
}

/// Checks and numbers the ports. One with the same medium as a port in `old`, or else the same name, keeps its number.
pub(super) fn check_all(
    source: &Source,
    file: &RouterFile,
    own_ids: &[RealmId],
    old: &[PortConfig],
    numbering: &mut Numbering,
) -> Result<Vec<PortConfig>, FileError> {
    source.limit("ports", &file.port, MAX_PORTS)?;
    if file.groups.is_some() {
        source.limit("ports beside the guests", &file.port, MAX_PORTS - 1)?;
        if let Some(name) = file.port.iter().map(|port| &port.get_ref().name).find(|name| name.get_ref() == GUESTS_PORT)
        {
            return Err(source
                .error(name, Fault::new("\"guests\" stands for this host's guests", "give the port another name")));
        }
    }
    // A router with only services or guests needs no port, since plain IP reaches them.
    if file.port.is_empty() && file.groups.is_none() && (file.rule_service().is_none() || file.gateway.is_some()) {
        let mend = "add a [[port]] with a name, an interface and a neighbor";
        return Err(FileError::new(source.path(), "there is no port", mend));
    }
    let mut ports: Vec<PortConfig> = Vec::new();
    for spanned in &file.port {
        let (table, mut port) = (spanned.get_ref(), check(source, spanned, file)?);
        if ports.iter().any(|other| other.name == port.name) {
            return Err(
                source.error(&table.name, Fault::new(format!("two ports are named {:?}", port.name), "rename one"))
            );
        }
        if let Some(other) = ports.iter().find(|other| other.clashes_with(&port)) {
            let (problem, mend) = match port.interface() {
                Some(name) => (format!("interface {name:?}"), "give each neighbor an interface of its own"),
                None => (
                    "this UDP port, on another address,".into(),
                    "give both the same `listen`, or different port numbers",
                ),
            };
            let place = table.interface.as_ref().or(table.listen.as_ref()).unwrap_or(&table.name);
            return Err(source.error(place, Fault::new(format!("port {:?} has {problem} already", other.name), mend)));
        }
        if table.relationship == Some(PeerRole::Inside) {
            port.neighbor.extend(own_ids.iter().filter(|_| table.neighbor.is_none()));
        } else if let Some(neighbor) =
            table.neighbor.as_ref().filter(|_| port.neighbor.iter().any(|id| own_ids.contains(id)))
        {
            let mend = "use the ID of the realm at the other end of the link";
            return Err(source.error(neighbor, Fault::new("this is this realm's own ID", mend)));
        }
        let is_twin = |other: &&PortConfig| {
            other.listen() == port.listen() && other.neighbor.iter().any(|id| port.neighbor.contains(id))
        };
        if let Some((listen, other)) = table.listen.as_ref().and_then(|it| Some((it, ports.iter().find(is_twin)?))) {
            let problem = format!("port {:?} has this `listen` and this neighbor already", other.name);
            return Err(source.error(listen, Fault::new(problem, "give each link to one neighbor its own UDP port")));
        }
        ports.push(port);
    }
    let previous = |port: &PortConfig| {
        let is_free = |old: &&PortConfig| old.name == port.name && !ports.iter().any(|new| new.medium == old.medium);
        let same_medium =
            |old: &&PortConfig| old.medium == port.medium && (old.name == port.name || port.interface().is_some());
        old.iter().find(same_medium).or_else(|| old.iter().find(is_free)).map(|old| old.id.index())
    };
    let (kept, old): (Vec<_>, Vec<_>) =
        (ports.iter().map(previous).collect(), old.iter().map(|it| it.id.index()).collect());
    ports.iter_mut().zip(numbering.assign(&kept, &old)).for_each(|(port, number)| port.id = PortId::from_index(number));
    Ok(ports)
}

fn check(source: &Source, spanned: &Spanned<PortTable>, file: &RouterFile) -> Result<PortConfig, FileError> {
    let (table, refuse) = (spanned.get_ref(), |problem, mend| Err(source.error(spanned, Fault::new(problem, mend))));
    // A network's service finds its sites' addresses itself, and has a port of its own with no neighbour.
    let is_networks = file.network.is_some() && table.interface.is_none();
    let is_overlay = table.listen.is_some() || table.peer.is_some() || is_networks;
    let backend =
        table.backend.as_ref().map_or(Ok(xdp::AUTO), |name| source.check(name, |name| backend_named(name)))?;
    let backend = if is_overlay && backend == xdp::AUTO { overlay::BACKEND } else { backend };
    let medium = match (&table.interface, is_overlay, backend.attachment) {
        (None, true, Attachment::Address) => Medium::Overlay(check_overlay(source, table)?),
        (_, true, _) => {
            return refuse("a port with `listen` or `peer` is a UDP one", "remove `interface` and `backend`");
        }
        (_, false, Attachment::Address) => {
            return refuse("a UDP port needs an address", "add `listen`, `peer` or both");
        }
        (None, false, _) => return refuse("\"interface\" is missing", "add it, or for UDP `listen` or `peer`"),
        (Some(name), false, _) => Medium::Interface(source.check(name, |it| values::interface_name(it))?),
    };
    let needs_neighbor = if is_overlay { !is_networks } else { file.rbf.is_none() };
    if table.neighbor.is_none() && needs_neighbor && table.relationship != Some(PeerRole::Inside) {
        return refuse("\"neighbor\" is missing", "add it");
    }
    if let Some(routes) = table.routes.as_ref().filter(|_| is_overlay) {
        return Err(source.error(routes, Fault::new("a UDP port carries RBF only inside ICING", "use a [[route]]")));
    }
    let rate = |text: &Option<Text>| source.optional(text, |it| units::rate(it));
    let silence = source.number("silence_ms", table.silence_ms.as_ref(), 200..=3_600_000)?;
    Ok(PortConfig {
        id: PortId::LOCAL,
        name: source.check(&table.name, |name| values::port_name(name))?,
        medium,
        neighbor: source.optional(&table.neighbor, values::identities)?.unwrap_or_default(),
        mtu: source.number("mtu", table.mtu.as_ref(), MTU_RANGE)?.or(is_overlay.then_some(OVERLAY_MTU)),
        backend,
        rate: rate(&table.rate)?,
        capacity: rate(&table.capacity)?,
        risk: table
            .risk
            .as_ref()
            .map_or(Ok(values::DEFAULT_RISK), |risk| source.check(risk, |it| values::risk(*it)))?,
        silence: silence.map_or(DEFAULT_DEAD_INTERVAL, |millis| Duration::from_millis(millis as u64)),
    })
}

fn backend_named(name: &str) -> Result<Backend, Fault> {
    let mend = || suggest(name, BACKENDS.iter().map(|backend| backend.name));
    let backend = BACKENDS.iter().find(|backend| backend.name == name).copied();
    backend.ok_or_else(|| Fault::new(format!("{name:?} is not a known value"), mend()))
}

fn check_overlay(source: &Source, table: &PortTable) -> Result<Overlay, FileError> {
    let listen = source.optional(&table.listen, |text| values::scoped_address(text))?;
    let peer =
        source.optional(&table.peer, |text| values::scoped_address(text).or_else(|_| values::host_and_port(text)))?;
    let [listen, peer] = [listen, peer].map(|text| HostPort::parse(&text?));
    let is_dual = |ip: IpAddr| ip == Ipv6Addr::UNSPECIFIED;
    let ips = listen.as_ref().and_then(HostPort::ip).zip(peer.as_ref().and_then(HostPort::ip));
    if let Some(text) = table.peer.as_ref()
        && ips.is_some_and(|(own, other)| !is_dual(own) && own.is_ipv4() != other.to_canonical().is_ipv4())
    {
        let mend = "use addresses of one IP version, or listen on \"[::]\", which serves both";
        return Err(source.error(text, Fault::new("this address cannot be reached from `listen`", mend)));
    }
    Ok(Overlay { listen, peer })
}
