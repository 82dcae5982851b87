//! A table of IPv4 and IPv6 prefixes, with longest-prefix match.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;

#[derive(Clone, Debug)]
pub struct IpTable<T> {
    v4: PrefixMap<Ipv4Net, T>,
    v6: PrefixMap<Ipv6Net, T>,
}

impl<T> Default for IpTable<T> {
    fn default() -> Self {
        Self { v4: PrefixMap::new(), v6: PrefixMap::new() }
    }
}

impl<T> IpTable<T> {
    /// Returns the previous value of exactly this prefix.
    pub fn insert(&mut self, prefix: IpNet, value: T) -> Option<T> {
        match prefix {
            IpNet::V4(prefix) => self.v4.insert(prefix, value),
            IpNet::V6(prefix) => self.v6.insert(prefix, value),
        }
    }

    pub fn remove(&mut self, prefix: IpNet) -> Option<T> {
        match prefix {
            IpNet::V4(prefix) => self.v4.remove(&prefix),
            IpNet::V6(prefix) => self.v6.remove(&prefix),
        }
    }

    #[inline]
    pub fn find(&self, address: IpAddr) -> Option<&T> {
        match address {
            IpAddr::V4(address) => self.v4.get_lpm(&address.into()).map(|(_, value)| value),
            IpAddr::V6(address) => self.v6.get_lpm(&address.into()).map(|(_, value)| value),
        }
    }

    /// Whether a prefix in the table contains this whole prefix.
    pub fn covers(&self, prefix: IpNet) -> bool {
        self.covering(prefix).is_some()
    }

    /// The value of the longest prefix that contains this whole prefix.
    pub fn covering(&self, prefix: IpNet) -> Option<&T> {
        match prefix {
            IpNet::V4(prefix) => self.v4.get_lpm(&prefix).map(|(_, value)| value),
            IpNet::V6(prefix) => self.v6.get_lpm(&prefix).map(|(_, value)| value),
        }
    }

    pub fn contains(&self, prefix: IpNet) -> bool {
        self.get(prefix).is_some()
    }

    pub fn get(&self, prefix: IpNet) -> Option<&T> {
        match prefix {
            IpNet::V4(prefix) => self.v4.get(&prefix),
            IpNet::V6(prefix) => self.v6.get(&prefix),
        }
    }

    pub fn count(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &T)> {
        let ipv4 = self.v4.iter().map(|(prefix, value)| (prefix.into(), value));
        ipv4.chain(self.v6.iter().map(|(prefix, value)| (prefix.into(), value)))
    }
}

impl FromIterator<IpNet> for IpTable<()> {
    fn from_iter<I: IntoIterator<Item = IpNet>>(prefixes: I) -> Self {
        let mut table = Self::default();
        prefixes.into_iter().for_each(|prefix| _ = table.insert(prefix, ()));
        table
    }
}
