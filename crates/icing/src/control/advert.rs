//! A signed path vector. Each realm on the path signs it over to the next, and says how to obtain its consent.

use std::sync::Arc;

use waybill_wire::codec::{Codec, record};
use waybill_wire::path::{MAX_HOPS, RealmId, first_repeat};
use waybill_wire::time::UnixTime;

use super::binding::Profile;
use super::certificate::{ConsentMethod, Validity};
use super::envelope::{Signable, SignatureVerifier, Signed, Signer};
use super::rejection::Rejection;

/// Small enough that an advert with the most steps still fits in a message.
pub const MAX_ORIGIN_LEN: usize = 24 << 10;

record! {
    pub struct Origin {
        pub validity: Validity,
        pub profile: Profile,
    }

    pub struct Step {
        /// The digest of the step before, or of the origin.
        pub previous: [u8; 32],
        /// The neighbour that the route is announced to.
        pub to: RealmId,
        pub passage: ConsentMethod,
    }

    pub struct Advert {
        pub origin: Arc<Signed<Origin>>,
        /// One for each realm on the path, starting at the destination.
        pub steps: Vec<Arc<Signed<Step>>>,
    }
}

impl Signable for Origin {
    const CONTEXT: &str = "waybill 1 origin";
}

impl Signable for Step {
    const CONTEXT: &str = "waybill 1 step";
}

impl Advert {
    #[must_use]
    pub fn extended(&self, signer: &Signer, to: RealmId, passage: ConsentMethod) -> Self {
        let previous = self.steps.last().map_or_else(|| self.origin.digest(), |step| step.digest());
        let mut advert = self.clone();
        advert.steps.push(Arc::new(signer.sign(Step { previous, to, passage })));
        advert
    }

    /// Verifies the advert and returns its path, which must start at the neighbour `from` and have no loop.
    pub fn check(
        &self,
        from: RealmId,
        own: RealmId,
        verifier: &mut SignatureVerifier,
        now: UnixTime,
    ) -> Result<Arc<[RealmId]>, Rejection> {
        if self.steps.len() >= MAX_HOPS || self.origin.to_bytes().len() > MAX_ORIGIN_LEN {
            return Err(Rejection::Oversized);
        }
        self.origin.validity.check(now)?;
        let path: Arc<[_]> = self.steps.iter().rev().map(|step| step.signer()).collect();
        let (mut previous, mut next) = (self.origin.digest(), self.origin.signer());
        for step in &self.steps {
            if (step.previous, step.signer()) != (previous, next) {
                return Err(Rejection::Forged);
            }
            (previous, next) = (step.digest(), step.to);
        }
        if next != own || path.first() != Some(&from) || first_repeat(&path).is_some() {
            return Err(Rejection::Forged);
        }
        verifier.check_cached(&self.origin)?;
        self.steps.iter().try_for_each(|step| verifier.check_cached(step)).map(|()| path)
    }
}
