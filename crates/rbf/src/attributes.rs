//! The attributes that a rule runs on: a packet's, and a router's.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::LazyLock;

use hashbrown::HashMap;
use waybill_wire::flow::Flow;

use super::tree::{Field, MAX_FIELDS, MAX_NAME_LEN, Tree, is_name};
use super::value::{Symbol, Value};

pub const MAX_ROUTER_ATTRIBUTES: usize = 256;
const CONGESTED: &str = "congested";
/// The attributes that every router keeps itself.
pub const BUILT_IN_ATTRIBUTES: [&str; 2] = ["address", CONGESTED];

/// The built-in router attribute that differs from this name only in case, or by one typing error.
pub fn misspelt_built_in(name: &str) -> Option<&'static str> {
    let is_near = |built_in: &&str| strsim::damerau_levenshtein(&name.to_lowercase(), built_in) <= 1;
    BUILT_IN_ATTRIBUTES.into_iter().find(is_near).filter(|built_in| *built_in != name)
}

/// The values of a packet's attributes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields([Value; MAX_FIELDS]);

impl Fields {
    /// Sets the five attributes of the 5-tuple.
    pub fn set_flow(&mut self, flow: &Flow) {
        self.set([flow.source.into(), flow.destination.into()], flow.protocol, flow.ports);
    }

    /// Sets the 5-tuple from its parts.
    #[inline(always)]
    pub fn set(&mut self, addresses: [Value; 2], protocol: u8, ports: [u16; 2]) {
        [self[Field::SOURCE], self[Field::DESTINATION]] = addresses;
        (self[Field::SRC_PORT], self[Field::DST_PORT]) = (Value(ports[0].into()), Value(ports[1].into()));
        self[Field::PROTOCOL] = Value(protocol.into());
    }

    #[inline]
    pub fn ports(&self) -> [u16; 2] {
        [Field::SRC_PORT, Field::DST_PORT].map(|field| self[field].0 as u16)
    }
}

impl Index<Field> for Fields {
    type Output = Value;

    #[inline]
    fn index(&self, field: Field) -> &Value {
        &self.0[field.index()]
    }
}

impl IndexMut<Field> for Fields {
    #[inline]
    fn index_mut(&mut self, field: Field) -> &mut Value {
        &mut self.0[field.index()]
    }
}

/// How the RBF header carries a rule's `state` and own attributes: 8 bytes for a number, and 16 for an address.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    count: u8,
    /// A bit for each attribute, set if it is an address.
    addresses: u16,
    /// The length in 8-byte words. It is stored because the build cannot assume a popcount instruction.
    words: u8,
}

impl Packing {
    pub fn of(tree: &Tree) -> Self {
        let addresses = tree.attributes.iter().rfold(0, |bits, attribute| bits << 1 | u16::from(attribute.is_address));
        let count = tree.attributes.len() as u8;
        Self { count, addresses, words: count + addresses.count_ones() as u8 }
    }

    #[inline]
    pub const fn byte_len(self) -> usize {
        8 * self.words as usize
    }

    #[inline]
    fn fields(self) -> impl Iterator<Item = (Field, bool)> {
        (0..self.count).map(move |at| (Field(Field::STATE.0 + at), self.addresses >> at & 1 == 1))
    }

    #[inline]
    pub fn read(self, bytes: &[u8], fields: &mut Fields) {
        let mut words = bytes.as_chunks().0.iter().map(|word| u128::from(u64::from_be_bytes(*word)));
        let mut next = || words.next().unwrap_or_default();
        for (field, is_address) in self.fields() {
            fields[field] = Value(if is_address { next() << 64 | next() } else { next() });
        }
    }

    pub fn clear_state(self, bytes: &mut [u8]) {
        Self { count: 1, ..self }.write(&Fields::default(), bytes);
    }

    #[inline]
    pub fn write(self, fields: &Fields, bytes: &mut [u8]) {
        let mut words = bytes.as_chunks_mut().0.iter_mut();
        let mut put = |number: u128| words.next().map(|word| *word = (number as u64).to_be_bytes());
        for (field, is_address) in self.fields() {
            if is_address {
                put(fields[field].0 >> 64);
            }
            put(fields[field].0);
        }
    }
}

/// The attributes that an operator has given a router.
#[derive(Clone, Debug, Default)]
pub struct RouterAttributes {
    by_name: BTreeMap<String, Value>,
    by_symbol: HashMap<Symbol, Value>,
}

impl RouterAttributes {
    /// An error is the problem and how to fix it. Setting an attribute to zero removes it.
    pub fn set(&mut self, name: &str, value: Value) -> Result<(), (String, String)> {
        if BUILT_IN_ATTRIBUTES.contains(&name) {
            return Err((format!("the router keeps router.{name} itself"), "choose another name".into()));
        }
        if !is_name(name) {
            let mend = format!("use up to {MAX_NAME_LEN} letters, digits, _ and -");
            return Err((format!("{name:?} cannot name an attribute"), mend));
        }
        if value == Value::ZERO {
            self.by_name.remove(name);
            self.by_symbol.remove(&Symbol::of(name));
        } else if self.by_name.len() == MAX_ROUTER_ATTRIBUTES && !self.by_name.contains_key(name) {
            return Err((format!("a router has at most {MAX_ROUTER_ATTRIBUTES} attributes"), "set one to 0".into()));
        } else {
            self.by_name.insert(name.into(), value);
            self.by_symbol.insert(Symbol::of(name), value);
        }
        Ok(())
    }

    #[inline]
    pub fn get(&self, name: Symbol) -> Value {
        self.by_symbol.get(&name).copied().unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Value)> {
        self.by_name.iter().map(|(name, value)| (name.as_str(), *value))
    }

    pub fn to_json(&self) -> BTreeMap<String, serde_json::Value> {
        self.iter().map(|(name, value)| (name.into(), value.to_json())).collect()
    }
}

/// The router, as a rule sees it.
pub trait RouterView {
    fn address(&self) -> Value;

    /// Zero, if the router lacks it.
    fn attribute(&self, name: Symbol) -> Value;
}

/// A router at the moment when it runs a rule on one packet.
pub struct LocalRouter<'a> {
    pub address: Value,
    /// How full its fullest output queue is, in percent.
    pub congested: Value,
    pub attributes: &'a RouterAttributes,
}

impl RouterView for LocalRouter<'_> {
    #[inline]
    fn address(&self) -> Value {
        self.address
    }

    #[inline(never)]
    fn attribute(&self, name: Symbol) -> Value {
        static CONGESTED_SYMBOL: LazyLock<Symbol> = LazyLock::new(|| Symbol::of(CONGESTED));
        if name == *CONGESTED_SYMBOL { self.congested } else { self.attributes.get(name) }
    }
}
