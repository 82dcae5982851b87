//! Where groups' policies, guests and counts are in the store. Each value starts with its format's version.

use waybill_wire::codec::{self, Codec};

const VERSION: u8 = 1;
pub const POLICIES: &str = "groups/policy/";
/// Then a host, a slash and a guest.
pub const GUESTS: &str = "groups/guest/";
/// Then a host, a slash and a group.
pub const USAGE: &str = "groups/usage/";

pub fn policy(group: &str) -> String {
    format!("{POLICIES}{group}")
}

pub fn guests(host: &str) -> String {
    format!("{GUESTS}{host}/")
}

pub fn usage(host: &str, group: &str) -> String {
    format!("{USAGE}{host}/{group}")
}

pub fn value(body: &[u8]) -> Vec<u8> {
    [&[VERSION], body].concat()
}

pub fn text(value: &[u8]) -> Option<&str> {
    str::from_utf8(value.strip_prefix(&[VERSION])?).ok()
}

pub fn record<T: Codec>(value: &[u8]) -> Option<T> {
    codec::from_versioned(VERSION, value).ok()
}
