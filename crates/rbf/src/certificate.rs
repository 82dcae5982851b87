//! Signed rules (RBF §3.2): what a certifier signs, and a checked rule that is ready to run.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use arrayvec::ArrayVec;
use blake3::hazmat::{ContextKey, HasherExt, hash_derive_key_context};
use ipnet::IpNet;
use waybill_crypto::signature::{Claim, KeyId, PublicKey, SIGNATURE_LEN, SigningSecret};
use waybill_wire::Malformed;
use waybill_wire::address::covers;
use waybill_wire::drop::DropReason;
use waybill_wire::rbf::Digest;
use waybill_wire::reader::Reader;
use waybill_wire::time::UnixTime;

use super::attributes::{Fields, Packing};
use super::bytecode;
use super::certifier_clock::CertifierClock;
use super::certifiers::Certifiers;
use super::program::Program;
use super::tree::{Attribute, Field, Tree};
use super::value::Value;

pub const MAX_ADDRESSES: usize = 4;
const VERSION: u8 = 1;
const IS_SOURCE_RULE: u8 = 1;
/// Times are milliseconds since the epoch, in this many bytes.
const TIME_LEN: usize = 6;
const NANOS_PER_MILLI: u64 = 1_000_000;
/// What is signed starts with this, so that no other signature of a certifier's can pass for a rule's.
const SIGNING_CONTEXT: &[u8] = b"waybill 1 rule\0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleId {
    pub owner: KeyId,
    pub index: u32,
}

impl RuleId {
    /// The index of a return rule that lets one peer answer, and that supersedes no other rule.
    pub const ANSWERS: u32 = u32::MAX;
}

impl fmt::Display for RuleId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.owner, self.index)
    }
}

/// What a certifier signs along with the bytecode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleTerms {
    pub id: RuleId,
    pub is_source_rule: bool,
    pub issued: UnixTime,
    /// The first moment at which the lease is over (RBF §4.3).
    pub expires: UnixTime,
    /// The addresses by which programs know the rule's owner. It delivers to these alone. A source rule is
    /// attached to packets from them.
    pub addresses: ArrayVec<IpNet, MAX_ADDRESSES>,
}

impl RuleTerms {
    pub fn covers(&self, address: IpAddr) -> bool {
        covers(&self.addresses, address)
    }

    /// The signed rule. Times are cut to whole milliseconds.
    pub fn sign(&self, bytecode: &[u8], certifier: &SigningSecret) -> Vec<u8> {
        let mut bytes = vec![VERSION, if self.is_source_rule { IS_SOURCE_RULE } else { 0 }];
        bytes.extend(certifier.public_key().id().0.iter().chain(&self.id.owner.0).chain(&self.id.index.to_be_bytes()));
        for time in [self.issued, self.expires] {
            bytes.extend(&(time.0 / NANOS_PER_MILLI).to_be_bytes()[8 - TIME_LEN..]);
        }
        bytes.push(self.addresses.len() as u8);
        for prefix in &self.addresses {
            match prefix {
                IpNet::V4(prefix) => bytes.extend([4, prefix.prefix_len()].iter().chain(&prefix.addr().octets())),
                IpNet::V6(prefix) => bytes.extend([6, prefix.prefix_len()].iter().chain(&prefix.addr().octets())),
            }
        }
        bytes.extend(bytecode);
        bytes.extend(certifier.sign(&[SIGNING_CONTEXT, &bytes].concat()));
        bytes
    }
}

/// A signed rule whose signature and bytecode have not been checked.
pub struct Certificate<'a> {
    pub certifier: KeyId,
    pub terms: RuleTerms,
    pub bytecode: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        match Self::read(bytes) {
            Ok(certificate) if certificate.bytecode.len() > bytecode::MAX_LEN => Err(DropReason::RuleTooLong),
            outcome => outcome.map_err(|Malformed| DropReason::BadRule),
        }
    }

    fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes.split_last_chunk::<SIGNATURE_LEN>().ok_or(Malformed)?.0);
        let [VERSION, flags @ (0 | IS_SOURCE_RULE)] = reader.array()? else { return Err(Malformed) };
        let certifier = KeyId(reader.array()?);
        let id = RuleId { owner: KeyId(reader.array()?), index: u32::from_be_bytes(reader.array()?) };
        let mut time = || reader.number(TIME_LEN).map(|millis| UnixTime(millis.saturating_mul(NANOS_PER_MILLI)));
        let (issued, expires) = (time()?, time()?);
        let count = Some(reader.byte()?.into()).filter(|count| (1..=MAX_ADDRESSES).contains(count)).ok_or(Malformed)?;
        let prefix = |_| {
            let (address, len) = match reader.array()? {
                [4, len] => (IpAddr::from(reader.array::<4>()?), len),
                [6, len] => (IpAddr::from(reader.array::<16>()?), len),
                _ => return Err(Malformed),
            };
            IpNet::new(address, len).ok().filter(|prefix| *prefix == prefix.trunc()).ok_or(Malformed)
        };
        let addresses = (0..count).map(prefix).collect::<Result<_, _>>()?;
        let terms = RuleTerms { id, is_source_rule: flags == IS_SOURCE_RULE, issued, expires, addresses };
        Ok(Self { certifier, terms, bytecode: reader.0, bytes })
    }

    /// The signature to check, if one of these certifiers is said to have made it.
    pub fn claim(&self, certifiers: &[PublicKey]) -> Result<Claim, DropReason> {
        let key = *certifiers.iter().find(|key| key.id() == self.certifier).ok_or(DropReason::UnknownCertifier)?;
        let (signed, signature) = self.bytes.split_last_chunk().ok_or(DropReason::BadRule)?;
        Ok(Claim { key, message: [SIGNING_CONTEXT, signed].concat(), signature: *signature })
    }
}

pub fn digest(signed_rule: &[u8]) -> Digest {
    static CONTEXT: LazyLock<ContextKey> = LazyLock::new(|| hash_derive_key_context("waybill 1 rule digest"));
    let mut digest = Digest::default();
    blake3::Hasher::new_from_context_key(&CONTEXT).update(signed_rule).finalize_xof().fill(&mut digest.0);
    digest
}

/// A rule whose bytecode has been checked. The holder must track whether its signature has been.
///
/// The fields that every packet needs come first.
#[derive(Debug)]
#[repr(C)]
pub struct Rule {
    pub program: Program,
    pub expires: UnixTime,
    /// Its certifier's clock, if leases are timed by that.
    clock: Option<Arc<CertifierClock>>,
    pub packing: Packing,
    pub is_source_rule: bool,
    pub bytes: Box<[u8]>,
    pub digest: Digest,
    pub certifier: KeyId,
    pub terms: RuleTerms,
    pub destinations: Box<[IpAddr]>,
    pub attributes: Box<[Attribute]>,
}

impl Rule {
    /// Whether the two are one rule, signed at any times.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|rule| Certificate::parse(&rule.bytes).map(|it| it.bytecode));
        self.terms.id == other.terms.id && own == others
    }

    /// `digest` must be that of the certificate's bytes.
    pub fn new(
        Certificate { certifier, terms, bytecode, bytes }: Certificate<'_>,
        digest: Digest,
    ) -> Result<Self, DropReason> {
        let tree: Tree = bytecode::decode(bytecode).map_err(|Malformed| DropReason::BadRule)?;
        Ok(Self {
            program: Program::new(&tree),
            expires: terms.expires,
            clock: None,
            certifier,
            packing: Packing::of(&tree),
            is_source_rule: terms.is_source_rule,
            bytes: bytes.into(),
            digest,
            terms,
            destinations: tree.destinations().into(),
            attributes: tree.attributes.into(),
        })
    }

    /// Skips the signature check, for a rule that this program has signed itself.
    pub fn unchecked(bytes: &[u8]) -> Result<Self, DropReason> {
        Self::new(Certificate::parse(bytes)?, digest(bytes))
    }

    /// Times its lease by its certifier's clock, if `certifiers` keeps clocks.
    #[must_use]
    pub fn timed_by(self, certifiers: &Certifiers) -> Self {
        Self { clock: certifiers.clock(self.certifier).cloned(), ..self }
    }

    /// Checks the signature and the bytecode on the calling thread, but not the lease.
    pub fn verified(bytes: &[u8], certifiers: &Certifiers) -> Result<Self, DropReason> {
        let certificate = Certificate::parse(bytes)?;
        certificate.claim(certifiers.keys())?.is_valid().then_some(()).ok_or(DropReason::BadSignature)?;
        Ok(Self::new(certificate, digest(bytes))?.timed_by(certifiers))
    }

    /// Its attributes, with the values that they have in a packet's header.
    pub fn attribute_values(&self, bytes: &[u8]) -> impl Iterator<Item = (&Attribute, Value)> + use<'_> {
        let mut fields = Fields::default();
        self.packing.read(bytes, &mut fields);
        self.attributes.iter().zip((Field::STATE.0..).map(move |field| fields[Field(field)]))
    }

    pub fn is_from(&self, certifiers: &Certifiers) -> bool {
        certifiers.find(self.certifier).is_some()
    }

    /// The current time on the clock that times its lease.
    #[inline]
    pub fn time(&self, own: UnixTime) -> UnixTime {
        self.clock.as_ref().map_or(own, |clock| clock.time(own))
    }

    #[inline]
    pub fn has_expired(&self, now: UnixTime) -> bool {
        self.time(now) >= self.expires
    }
}
