//! All that the IDS remembers of traffic. It does not depend on a rule set, so it can outlast one.

use lru::LruCache;
use waybill_wire::flow::Flow;
use waybill_wire::fragment_flows::Fragments;

use crate::connection::Connection;
use crate::detect::rates::Rates;

const MAX_CONNECTIONS: usize = 65_536;
const MAX_MEMORY: usize = 128 << 20;
/// A connection, its entry in a table, and its list of pipelined requests.
const ENTRY_MEMORY: usize = size_of::<Connection>() + 384;

/// Each connection is kept with the memory that is counted for it.
type Table = LruCache<Flow, (Box<Connection>, usize)>;

pub struct Connections {
    /// These are evicted first, so that a flood of SYNs or datagrams displaces no stream.
    without_data: Table,
    with_data: Table,
    memory: usize,
    max_count: usize,
    max_memory: usize,
    pub(crate) fragments: Fragments,
    pub(crate) rates: Rates,
}

impl Default for Connections {
    fn default() -> Self {
        Self::with_limits(MAX_CONNECTIONS, MAX_MEMORY)
    }
}

impl Connections {
    pub(crate) fn with_limits(max_count: usize, max_memory: usize) -> Self {
        let (without_data, with_data) = (Table::unbounded(), Table::unbounded());
        let (fragments, rates) = (Fragments::default(), Rates::default());
        Self { without_data, with_data, memory: 0, max_count, max_memory, fragments, rates }
    }

    pub fn count(&self) -> usize {
        self.without_data.len() + self.with_data.len()
    }

    /// An estimate in bytes.
    pub const fn memory(&self) -> usize {
        self.memory
    }

    /// Calls `work` with a flow's connection and the side of it that sends the flow.
    pub(crate) fn with<T>(&mut self, flow: Flow, work: impl FnOnce(&mut Connection, usize, &mut Rates) -> T) -> T {
        let side = usize::from((flow.source, flow.ports[0]) > (flow.destination, flow.ports[1]));
        let key = if side == 0 { flow } else { flow.reversed() };
        let run = |(connection, counted): &mut (Box<Connection>, usize)| {
            let result = work(connection, side, &mut self.rates);
            let memory = ENTRY_MEMORY + connection.memory();
            self.memory = self.memory + memory - std::mem::replace(counted, memory);
            result
        };
        let result = if let Some(entry) = self.with_data.get_mut(&key) {
            run(entry)
        } else {
            let entry = self.without_data.get_or_insert_mut(key, Default::default);
            let result = run(entry);
            if entry.1 > ENTRY_MEMORY
                && let Some(entry) = self.without_data.pop(&key)
            {
                self.with_data.put(key, entry);
            }
            result
        };
        self.evict();
        result
    }

    fn evict(&mut self) {
        while self.count() > self.max_count || self.memory > self.max_memory {
            // Some room is left for handshakes, or old streams would keep every new one from being seen to start.
            let spares_streams = self.without_data.len() > self.max_count / 8 || self.with_data.is_empty();
            let table = if spares_streams { &mut self.without_data } else { &mut self.with_data };
            let Some((_, (_, counted))) = table.pop_lru() else { return };
            self.memory -= counted;
        }
    }
}
