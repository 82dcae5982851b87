//! ICING's control plane: the endpoint that signs and sends its messages, and the services that find paths.

pub(crate) mod commands;
pub(crate) mod consent_program;
mod destination;
pub mod endpoint;
pub(crate) mod fallback;
pub(crate) mod hosts;
pub(crate) mod names;
pub mod payload;
pub(crate) mod pinned_paths;
pub mod realm_state;
pub(crate) mod registration;
pub(crate) mod resolver;
pub(crate) mod revocations;
pub(crate) mod routes;
pub mod transport;
