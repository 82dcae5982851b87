//! What workers share with each other, and with the threads that serve them.

pub mod arrivals;
pub mod control_queue;
pub mod control_state;
pub mod flow_tally;
pub mod guest_list;
pub mod handles;
pub(crate) mod handover;
pub(crate) mod handshakes;
pub mod mailbox;
pub mod own_paths;
pub(crate) mod path_standing;
pub(crate) mod per_worker;
pub mod pinned_flows;
pub mod rbf_tables;
pub(crate) mod reorder_buffer;
pub(crate) mod rule_drops;
pub(crate) mod shaper;
mod side_thread;
pub(crate) mod signatures;
pub(crate) mod slow_path;
pub mod supervisor;
