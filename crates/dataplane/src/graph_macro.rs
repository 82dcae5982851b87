//! Turns the text of `graph.rs` into a worker's elements, the loops that run them, and a table for the picture.
//!
//! An edge is a borrow of the next element's input, so the compiler refuses one whose two ends carry different items.

use waybill_config::router::RouterConfig;

/// What is known of an element without a worker.
pub struct ElementInfo {
    pub name: &'static str,
    pub job: &'static str,
    /// Each is the name of an output, and of the element that it leads to.
    pub edges: &'static [(&'static str, &'static str)],
    pub is_used: fn(&RouterConfig) -> bool,
    pub frames_held: fn(&RouterConfig) -> usize,
    pub threads: fn(&RouterConfig) -> Vec<String>,
}

macro_rules! graph {
    // These two rules write each `=>` as an edge, and gather the entries between the brackets.
    ([$($done:tt)*] $name:ident: $type:path { $($edges:tt)* } => $next:ident $($rest:tt)*) => {
        graph!([$($done)* $name: $type { next -> $next, $($edges)* }] $next $($rest)*);
    };
    ([$($done:tt)*] $name:ident: $type:path { $($edges:tt)* }; $($rest:tt)*) => {
        graph!([$($done)* $name: $type { $($edges)* }] $($rest)*);
    };
    ([$($name:ident: $type:path { $($output:ident -> $target:ident),* $(,)? })*]) => {
        use std::time::Duration;

        use $crate::context::Context;
        use $crate::counters::{ElementId, MAX_ELEMENTS};
        use $crate::element::{Element, Event, Turn, Waiting};
        use $crate::graph_macro::ElementInfo;
        use $crate::queue::InputQueue;
        use $crate::worker_state::WorkerState;

        /// In the order of their IDs.
        pub(crate) const NODES: &[ElementInfo] = &[$(ElementInfo {
            name: stringify!($name),
            job: <$type>::JOB,
            edges: &[$((stringify!($output), stringify!($target))),*],
            is_used: <$type>::is_used,
            frames_held: <$type>::frames_held,
            threads: <$type>::threads,
        }),*];
        const _: () = assert!(NODES.len() <= MAX_ELEMENTS);

        #[allow(non_camel_case_types)]
        enum Place { $($name),* }

        struct Inputs { $($name: <$type as Element>::Input),* }

        // These are named after the elements.
        #[allow(clippy::wrong_self_convention)]
        impl Inputs {
            $(
                #[inline(always)]
                fn $name<'a>(&'a mut self, context: &'a mut Context, state: &'a mut WorkerState) -> Turn<'a, $type> {
                    type Outputs<'a> = <$type as Element>::Outputs<'a>;
                    context.element = ElementId(Place::$name as u8);
                    Turn { context, state, input: &mut self.$name, outputs: Outputs { $($output: &mut self.$target),* } }
                }
            )*
        }

        struct Elements { $($name: $type),* }

        /// One worker's instance of the graph. Between calls, no packet is on any edge.
        pub(crate) struct Graph {
            elements: Elements,
            inputs: Inputs,
            is_used: [bool; NODES.len()],
        }

        impl Graph {
            pub fn new(context: &mut Context) -> Self {
                let inputs = Inputs { $($name: {
                    context.element = ElementId(Place::$name as u8);
                    InputQueue::new(context)
                }),* };
                let elements = Elements { $($name: Element::new(context)),* };
                Self { elements, inputs, is_used: [false; _] }
            }

            pub fn handle(&mut self, event: &Event, context: &mut Context, state: &mut WorkerState) {
                self.is_used = [$(<$type>::is_used(&context.router.config)),*];
                $(self.elements.$name.handle(event, self.inputs.$name(context, state));)*
                self.run(context, state);
            }

            /// Polls each element, and runs what it brings. Gives the number of packets.
            #[inline]
            pub fn poll(&mut self, context: &mut Context, state: &mut WorkerState) -> usize {
                let mut packets = 0;
                $(loop {
                    let polled = self.elements.$name.poll(self.inputs.$name(context, state));
                    if polled.packets > 0 {
                        packets += polled.packets;
                        self.run(context, state);
                    }
                    if !polled.has_more {
                        break;
                    }
                })*
                if false $(|| self.inputs.$name.waiting() > 0)* {
                    self.run(context, state);
                }
                packets
            }

            /// Runs the elements in order, each on one batch, until no input has any.
            ///
            /// An element gets its next batch only when all after it are done. So an item may name an entry of a cache
            /// that an earlier element fills: nothing evicts it before the item has gone through.
            #[inline(never)]
            fn run(&mut self, context: &mut Context, state: &mut WorkerState) {
                let mut first = 0;
                loop {
                    $(
                        let (place, count) = (Place::$name as usize, self.inputs.$name.waiting());
                        if count > 0 && place >= first {
                            let turn = self.inputs.$name(context, state);
                            if self.is_used[place] {
                                turn.context.count_taken(count);
                            }
                            self.elements.$name.run(turn);
                            self.inputs.$name.advance();
                        }
                    )*
                    let mut last_waiting = None;
                    $(if self.inputs.$name.waiting() > 0 {
                        last_waiting = Some(Place::$name as usize);
                    })*
                    let Some(place) = last_waiting else { return };
                    first = place;
                }
            }

            pub fn due_in(&self, context: &Context) -> Option<Duration> {
                [$(self.elements.$name.due_in(context, &self.inputs.$name)),*].into_iter().flatten().min()
            }

            pub fn waiting(&self) -> Waiting {
                Waiting::Nothing $(.max(self.elements.$name.waiting()))*
            }
        }
    };
    ($name:ident $($rest:tt)*) => {
        graph!([] $name $($rest)*);
    };
}

pub(crate) use graph;
