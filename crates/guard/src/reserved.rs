//! The routing tables and metrics that are reserved for guards, by which their routes are recognised.

use waybill_linux::netlink::{KernelRoute, RouteKind, Table};

/// For packets from the addresses that have return rules. Its only route is a default one.
pub const BY_SOURCE: Table = Table(34997);
/// Every packet is looked up here. It has routes to the destinations that have RBF rules.
pub const BY_DESTINATION: Table = Table(34998);
/// The high 16 bits of the metric of every guard's unreachable routes and exceptions. The low 16 identify the guard.
const UNREACHABLE_METRICS: u32 = 0xfe77;
const SIGN_BIT: u32 = 1 << 31;

pub fn unreachable_metric(name: &str) -> u32 {
    let [first, second, ..] = *blake3::hash(name.as_bytes()).as_bytes();
    UNREACHABLE_METRICS << 16 | u32::from(u16::from_be_bytes([first, second]))
}

/// The number of a gateway's underlay table, and of its device's group. Both must be positive as an `i32`.
pub fn underlay_number(name: &str) -> u32 {
    unreachable_metric(name) & !SIGN_BIT
}

/// The metric of the guard that has this underlay number, if it is one.
pub fn owner_of_underlay(number: u32) -> Option<u32> {
    Some(number ^ SIGN_BIT).filter(|metric| metric >> 16 == UNREACHABLE_METRICS)
}

pub fn is_rule_table(table: Table) -> bool {
    table == BY_SOURCE || table == BY_DESTINATION
}

pub fn has_guard_metric(route: &KernelRoute) -> bool {
    route.metric >> 16 == UNREACHABLE_METRICS
}

pub fn is_guard_unreachable(route: &KernelRoute) -> bool {
    has_guard_metric(route) && route.kind == RouteKind::Unreachable
}

pub fn belongs_to_a_guard(route: &KernelRoute) -> bool {
    is_rule_table(route.table) || has_guard_metric(route) || owner_of_underlay(route.table.0).is_some()
}
