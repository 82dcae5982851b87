//! What the inspector says about one packet.

use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Finding {
    /// Each signature at most once.
    pub matches: Vec<Match>,
    pub decision: Decision,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Match {
    pub sid: u64,
    pub message: Arc<str>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Decision {
    #[default]
    Pass,
    /// The cause is `sid N: message`, or one of a few fixed phrases. It never quotes the packet.
    Drop { cause: Arc<str>, remedy: Remedy },
}

/// What the caller should do about a drop, so that the endpoints do not wait in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remedy {
    None,
    /// The TCP connection is blocked. Resets without a payload still pass.
    Reset,
    /// The segment does not fit the stream as the IDS knows it. An ACK from the receiver would show which is right.
    AskReceiver,
}

impl Decision {
    pub(crate) fn drop(cause: impl Into<Arc<str>>, remedy: Remedy) -> Self {
        Self::Drop { cause: cause.into(), remedy }
    }
}
