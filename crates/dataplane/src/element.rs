//! The contract that every element keeps.

use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_wire::port::PortId;

use crate::context::Context;
use crate::queue::InputQueue;
use crate::shared::own_paths::Probe;
use crate::worker_state::WorkerState;

/// One step of the pipeline. Each worker has its own instance.
///
/// An element may keep packets, drop them with [`Context::discard`], or put them on its outputs. It never blocks.
pub trait Element: Sized {
    /// A few words, for the picture.
    const JOB: &'static str;
    /// Where the edges into this element end. It is nearly always a [`Queue`](crate::queue::Queue).
    type Input: InputQueue;
    /// A struct with one field for each edge out of this element, which borrows the next element's input.
    type Outputs<'a>;

    fn new(context: &Context) -> Self;

    /// Takes every item of the batch in `turn.input`.
    fn run(&mut self, turn: Turn<'_, Self>);

    /// Called between batches, once the context has what the event is about.
    fn handle(&mut self, _event: &Event, _turn: Turn<'_, Self>) {}

    /// Called in every step of the worker, for timers and for answers from other threads.
    #[inline]
    fn poll(&mut self, _turn: Turn<'_, Self>) -> Polled {
        Polled::NOTHING
    }

    /// How long the worker may sleep before it polls this element again.
    fn due_in(&self, _context: &Context, _input: &Self::Input) -> Option<Duration> {
        None
    }

    fn waiting(&self) -> Waiting {
        Waiting::Nothing
    }

    /// One that is not used is left out of the picture, and counts no packets. It must still pass on any that come.
    fn is_used(_config: &RouterConfig) -> bool {
        true
    }

    /// The most packets that it keeps on one worker. Packet memory is sized by the sum.
    fn frames_held(_config: &RouterConfig) -> usize {
        0
    }

    /// The names of the threads that work for it, for the picture.
    fn threads(_config: &RouterConfig) -> Vec<String> {
        Vec::new()
    }
}

/// All that an element may touch while it has its turn.
pub struct Turn<'a, E: Element> {
    pub context: &'a mut Context,
    pub state: &'a mut WorkerState,
    pub input: &'a mut E::Input,
    pub outputs: E::Outputs<'a>,
}

/// A change from outside the worker. Every element is told of each.
pub enum Event {
    /// A reload. It implies `ControlState` too.
    Configuration,
    /// The control plane has new routes, keys or terms.
    ControlState,
    Link(PortId),
    /// RBF's routes, neighbours, attributes, certifiers or named rules.
    RbfTables,
    GuestList,
    Probe(Probe),
}

/// What a poll has brought into the graph.
#[derive(Clone, Copy)]
pub struct Polled {
    pub packets: usize,
    /// Asks for another poll in this step, once those packets have gone through.
    pub has_more: bool,
}

impl Polled {
    pub const NOTHING: Self = Self::packets(0);

    pub const fn packets(packets: usize) -> Self {
        Self { packets, has_more: false }
    }
}

/// What the packets that an element keeps are waiting for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiting {
    Nothing,
    /// An answer from the network, which may never come.
    Network,
    /// An answer from another thread, which always comes. `replay` waits for it before it reads the next packet.
    Thread,
}

impl Waiting {
    pub const fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::Nothing }
    }
}
