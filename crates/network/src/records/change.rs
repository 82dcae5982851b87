//! The small records that change one site's key between two manifests.

use waybill_icing::control::envelope::{KeySigned, Signable, Signed};
use waybill_wire::codec::{choice, record};
use waybill_wire::path::RealmId;
use waybill_wire::time::{Expiry, UnixTime};

use super::authority::NetworkId;

record! {
    /// One site in one network, until it is next revoked.
    #[derive(Copy)]
    pub struct Subject {
        pub network: NetworkId,
        pub number: u32,
        pub term: u64,
    }

    /// By the network's key: whoever has the token's key may give this site its first key.
    pub struct Invitation {
        pub subject: Subject,
        pub token_key: [u8; 32],
        pub expiry: Expiry,
    }

    /// By the token's key.
    pub struct Claim {
        pub invitation: KeySigned<Invitation>,
        pub key: RealmId,
    }

    /// By the site that a joiner has called. It vouches only for the time, which a site that was away cannot check.
    pub struct Admission {
        pub claim: KeySigned<Claim>,
        pub time: UnixTime,
    }

    /// By the key that is replaced.
    pub struct Rotation {
        pub subject: Subject,
        pub generation: u32,
        pub key: RealmId,
    }

    /// By the network's key. It also shuts out any key that the site has changed to.
    pub struct Revocation {
        pub subject: Subject,
        pub key: Option<RealmId>,
    }
}

impl Signable for Invitation {
    const CONTEXT: &str = "waybill 1 network invitation";
}

impl Signable for Claim {
    const CONTEXT: &str = "waybill 1 network claim";
}

impl Signable for Admission {
    const CONTEXT: &str = "waybill 1 network admission";
}

impl Signable for Rotation {
    const CONTEXT: &str = "waybill 1 network rotation";
}

impl Signable for Revocation {
    const CONTEXT: &str = "waybill 1 network revocation";
}

choice! {
    /// A manifest's record has the number 1.
    pub enum Change {
        2 => Admission { admission: Box<Signed<Admission>> },
        3 => Rotation { rotation: Box<Signed<Rotation>> },
        4 => Revocation { revocation: Box<KeySigned<Revocation>> },
    }
}

impl Change {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Admission { admission } => admission.claim.invitation.subject,
            Self::Rotation { rotation } => rotation.subject,
            Self::Revocation { revocation } => revocation.subject,
        }
    }
}
