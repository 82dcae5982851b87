//! The small rules that the control plane writes for itself.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use waybill_wire::flow::UDP;

use super::tree::{Comparison, Condition, Field, Operand, Statement, Statements, Tree};

/// No more IPv6 addresses fit in a rule.
pub const MAX_ANSWERERS: usize = 8;

fn compare(field: Field, comparison: Comparison, number: impl Into<u64>) -> Condition {
    Condition::Compare(comparison, Operand::Packet(field), Operand::Number(number.into()))
}

fn comes_from(first: IpAddr, others: &[IpAddr]) -> Condition {
    let is = |address| Condition::Compare(Comparison::Equal, Operand::Packet(Field::SOURCE), Operand::Address(address));
    others.iter().filter(|it| **it != first).fold(is(first), |any, other| Condition::Or([any, is(*other)].into()))
}

fn both(one: Condition, two: Condition) -> Condition {
    Condition::And([one, two].into())
}

fn is_udp(port_field: Field, port: u16) -> Condition {
    both(compare(Field::PROTOCOL, Comparison::Equal, UDP), compare(port_field, Comparison::Equal, port))
}

fn only_if(condition: Condition, then: Statements) -> Tree {
    Tree { body: vec![Statement::If(condition, then, Statements::new())], ..Tree::default() }
}

/// Lets a peer, directly or through its waypoints, reach the host's ephemeral ports, and protocols without ports.
pub fn answers(peer: IpAddr, waypoints: &[IpAddr], host: IpAddr, first_port: u16) -> Tree {
    let ports =
        [compare(Field::DST_PORT, Comparison::AtLeast, first_port), compare(Field::DST_PORT, Comparison::Equal, 0u8)];
    only_if(both(comes_from(peer, waypoints), Condition::Or(ports.into())), vec![Statement::SendTo(host)])
}

/// Lets a service, at any of its addresses, reply to a client that may have no rule at all.
pub fn replies(service: &[SocketAddr], client: IpAddr) -> Tree {
    let reply = |service: &SocketAddr| {
        let is_reply = both(comes_from(service.ip(), &[]), is_udp(Field::SRC_PORT, service.port()));
        Statement::If(is_reply, vec![Statement::SendTo(client)], Statements::new())
    };
    Tree { body: service.iter().filter(|it| it.is_ipv4() == client.is_ipv4()).map(reply).collect(), ..Tree::default() }
}

/// Lets anyone call a service, which has at most one address in each family.
pub fn calls(service: &[SocketAddr]) -> Tree {
    let call = |service: &SocketAddr| {
        let family = IpNet::new_assert(service.ip(), 0).trunc();
        let is_call =
            both(Condition::In(Operand::Packet(Field::SOURCE), family), is_udp(Field::DST_PORT, service.port()));
        Statement::If(is_call, vec![Statement::SendTo(service.ip())], Statements::new())
    };
    Tree { body: service.iter().map(call).collect(), ..Tree::default() }
}

/// Restricts a template to one requester. It only adds a drop, so the template's safety and endorsements still hold.
pub fn granted(template: &Tree, requester: IpAddr) -> Tree {
    let sets_source = template.statements().any(|it| matches!(it, Statement::Set(Field::SOURCE, _)));
    let waypoints = if sets_source { template.destinations() } else { Vec::new() };
    let is_stranger = Condition::Not(comes_from(requester, &waypoints).into());
    let guard = Statement::If(is_stranger, vec![Statement::Drop], Statements::new());
    Tree {
        attributes: template.attributes.clone(),
        body: std::iter::once(guard).chain(template.body.iter().cloned()).collect(),
    }
}
