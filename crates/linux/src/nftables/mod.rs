//! Writes whole nftables tables of the `inet` family, each in one transaction, over netlink.

mod message;
mod rule;
mod set;
mod watch;

use std::collections::BTreeMap;
use std::io;

use libc::c_int;
use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{Socket, SocketAddr};

use self::message::{Reply, attribute, find, find_all, find_text, nested, number, text};
use self::rule::COUNTER_OBJECT;
pub use self::rule::{Field, Rule, Verdict};
pub use self::set::{Family, Set};
pub use self::watch::RulesetWatch;
use super::sys;

const TABLE_HAS_OWNER: c_int = 2;
/// The kernel puts at most 32 kB in a datagram.
const DATAGRAM_LEN: usize = 1 << 16;

/// Packet counts, by counter name.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    /// At the output, where a new mark has the packet routed again.
    Reroute,
    Postrouting,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Chain {
    pub name: String,
    /// The hook and priority of a base chain. `None` for a chain that is only jumped to.
    pub hook: Option<(Hook, i32)>,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Table {
    pub name: String,
    /// An owned table is deleted when the [`Nftables`] that wrote it closes, and no other program can change it.
    pub has_owner: bool,
    pub counters: Vec<&'static str>,
    pub sets: Vec<Set>,
    pub chains: Vec<Chain>,
}

/// Requests that take effect together or not at all.
struct Transaction {
    table: Vec<u8>,
    requests: Vec<(c_int, c_int, Vec<u8>)>,
}

impl Transaction {
    fn on(table: &str) -> Self {
        Self { table: text(1, table), requests: Vec::new() }
    }

    fn add(&mut self, kind: c_int, attributes: &[u8]) {
        self.requests.push((kind, libc::NLM_F_CREATE | libc::NLM_F_APPEND, [&self.table, attributes].concat()));
    }

    fn delete(&mut self, kind: c_int, attributes: &[u8]) {
        self.requests.push((kind, 0, [&self.table, attributes].concat()));
    }

    fn add_table(&mut self, table: &Table) {
        self.add(libc::NFT_MSG_NEWTABLE, &number(2, if table.has_owner { TABLE_HAS_OWNER } else { 0 }));
    }

    /// A counter or a chain that is there already stays as it is.
    fn add_contents(&mut self, table: &Table, counts: &Counts) {
        for name in &table.counters {
            let packets = attribute(2, &counts.get(*name).unwrap_or(&0).to_be_bytes());
            self.add(libc::NFT_MSG_NEWOBJ, &[text(2, name), number(3, COUNTER_OBJECT), nested(4, &[packets])].concat());
        }
        for (id, set) in table.sets.iter().enumerate().filter(|(_, set)| !set.is_empty()) {
            self.add(libc::NFT_MSG_NEWSET, &set.declaration(id));
            set.element_messages().for_each(|elements| self.add(libc::NFT_MSG_NEWSETELEM, &elements));
        }
        for chain in &table.chains {
            let hook = chain.hook.map_or(Vec::new(), |(hook, priority)| base_chain(hook, priority));
            self.add(libc::NFT_MSG_NEWCHAIN, &[text(3, &chain.name), hook].concat());
        }
        for chain in &table.chains {
            for rule in chain.rules.iter().filter(|rule| !rule.never_matches) {
                self.add(libc::NFT_MSG_NEWRULE, &[text(2, &chain.name), nested(4, &rule.expressions)].concat());
            }
        }
    }

    /// Only the last request asks for an acknowledgement. The others get a reply only if they fail.
    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = message::delimiter(libc::NFNL_MSG_BATCH_BEGIN);
        for (at, (kind, flags, attributes)) in self.requests.iter().enumerate() {
            let ack = if at + 1 == self.requests.len() { libc::NLM_F_ACK } else { 0 };
            bytes.extend(message::request(*kind, flags | ack, attributes));
        }
        bytes.extend(message::delimiter(libc::NFNL_MSG_BATCH_END));
        bytes
    }
}

fn base_chain(hook: Hook, priority: i32) -> Vec<u8> {
    let (hook_number, kind) = match hook {
        Hook::Prerouting => (libc::NF_INET_PRE_ROUTING, "filter"),
        Hook::Input => (libc::NF_INET_LOCAL_IN, "filter"),
        Hook::Forward => (libc::NF_INET_FORWARD, "filter"),
        Hook::Output => (libc::NF_INET_LOCAL_OUT, "filter"),
        Hook::Reroute => (libc::NF_INET_LOCAL_OUT, "route"),
        Hook::Postrouting => (libc::NF_INET_POST_ROUTING, "filter"),
    };
    [nested(4, &[number(1, hook_number), number(2, priority)]), number(5, libc::NF_ACCEPT), text(7, kind)].concat()
}

pub struct Nftables {
    socket: Socket,
    address: SocketAddr,
}

impl Nftables {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        let address = socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // An error then does not quote its request, so that many of them fit the socket.
        socket.set_cap_ack(true)?;
        Ok(Self { socket, address })
    }

    /// Creates the table, or replaces its contents. Existing counters keep their values; new ones start at `counts`.
    ///
    /// Hooks that stay are not registered again, since a packet could slip between an old hook and a new one.
    pub fn update(&self, table: &Table, counts: &Counts) -> io::Result<()> {
        let mut transaction = Transaction::on(&table.name);
        transaction.add_table(table);
        transaction.delete(libc::NFT_MSG_DELRULE, &[]);
        for chain in self.names(libc::NFT_MSG_GETCHAIN, &table.name, 3)? {
            if table.chains.iter().all(|kept| kept.name != chain) {
                transaction.delete(libc::NFT_MSG_DELCHAIN, &text(3, &chain));
            }
        }
        for set in self.names(libc::NFT_MSG_GETSET, &table.name, 2)? {
            transaction.delete(libc::NFT_MSG_DELSET, &text(2, &set));
        }
        transaction.add_contents(table, counts);
        self.commit(&transaction)
    }

    /// Deletes and recreates the table, undoing any change by another program. Its counters start at `counts`.
    pub fn replace(&self, table: &Table, counts: &Counts) -> io::Result<()> {
        let mut transaction = Transaction::on(&table.name);
        transaction.add(libc::NFT_MSG_NEWTABLE, &[]);
        transaction.delete(libc::NFT_MSG_DELTABLE, &[]);
        transaction.add_table(table);
        transaction.add_contents(table, counts);
        self.commit(&transaction)
    }

    /// Removes a table. A missing table is not an error.
    pub fn remove(&self, table: &str) -> io::Result<()> {
        let mut transaction = Transaction::on(table);
        transaction.delete(libc::NFT_MSG_DELTABLE, &[]);
        self.commit(&transaction)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    pub fn tables(&self) -> io::Result<Vec<String>> {
        Ok(self.dump(libc::NFT_MSG_GETTABLE)?.iter().filter_map(|table| find_text(table, 1)).collect())
    }

    pub fn counts(&self, table: &str) -> io::Result<Counts> {
        let packets = |object: &[u8]| Some(u64::from_be_bytes(*find(&find(object, 4)?, 2)?.first_chunk()?));
        let objects = self.objects_of_table(libc::NFT_MSG_GETOBJ, table)?;
        Ok(objects.iter().filter_map(|object| find_text(object, 2).zip(packets(object))).collect())
    }

    /// The members of a set of interfaces, sorted. A missing set counts as empty.
    pub fn interfaces(&self, table: &str, set: &str) -> io::Result<Vec<String>> {
        let request =
            message::request(libc::NFT_MSG_GETSETELEM, libc::NLM_F_DUMP, &[text(1, table), text(2, set)].concat());
        let lists = match self.exchange(&request) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            outcome => outcome?,
        };
        let elements = lists.iter().filter_map(|list| find(list, 3)).flat_map(|elements| find_all(&elements, 1));
        let mut names: Vec<_> = elements.filter_map(|element| find_text(&find(&element, 1)?, 1)).collect();
        names.sort();
        Ok(names)
    }

    /// Watches for changes that other programs make to the ruleset.
    pub fn watch(&self) -> io::Result<RulesetWatch> {
        RulesetWatch::open(self.address.port_number())
    }

    /// `name` is the attribute that holds the name of this kind of object.
    fn names(&self, kind: c_int, table: &str, name: u16) -> io::Result<Vec<String>> {
        Ok(self.objects_of_table(kind, table)?.iter().filter_map(|object| find_text(object, name)).collect())
    }

    fn objects_of_table(&self, kind: c_int, table: &str) -> io::Result<Vec<Vec<u8>>> {
        Ok(self.dump(kind)?.into_iter().filter(|object| find_text(object, 1).as_deref() == Some(table)).collect())
    }

    fn dump(&self, kind: c_int) -> io::Result<Vec<Vec<u8>>> {
        self.exchange(&message::request(kind, libc::NLM_F_DUMP, &[]))
    }

    fn commit(&self, transaction: &Transaction) -> io::Result<()> {
        let bytes = transaction.to_bytes();
        // A transaction must be one datagram.
        sys::set_send_buffer(&self.socket, c_int::try_from(bytes.len()).unwrap_or(c_int::MAX).max(1 << 16))?;
        self.exchange(&bytes).map(drop)
    }

    /// Sends a request, and returns the objects received before the first status message.
    fn exchange(&self, request: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let (mut datagram, mut objects) = (Vec::with_capacity(DATAGRAM_LEN), Vec::new());
        // Discard any errors, or an overflow, left by an earlier transaction that failed.
        let is_drained = |error: io::Error| error.raw_os_error() != Some(libc::ENOBUFS);
        while !self.socket.recv(&mut &mut [0; 64][..], libc::MSG_DONTWAIT).is_err_and(is_drained) {}
        self.socket.send(request, 0)?;
        loop {
            datagram.clear();
            match self.socket.recv(&mut datagram, 0) {
                // The first error is still there to be read.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => continue,
                outcome => outcome?,
            };
            for reply in message::replies(&datagram) {
                match reply {
                    Reply::Object(attributes) => objects.push(attributes.to_vec()),
                    Reply::Status(0) => return Ok(objects),
                    Reply::Status(code) => return Err(io::Error::from_raw_os_error(code)),
                }
            }
        }
    }
}
