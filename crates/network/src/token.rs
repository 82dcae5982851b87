//! The token that lets one new site join: its invitation, the secret that goes with it, and where to call.

use data_encoding::BASE32_DNSSEC;
use waybill_crypto::random;
use waybill_crypto::signature::SigningSecret;
use waybill_icing::control::envelope::KeySigned;
use waybill_settings::source::Fault;
use waybill_wire::codec::{Codec, record};
use waybill_wire::path::RealmId;
use waybill_wire::time::{Expiry, UnixTime};

use crate::description::SiteId;
use crate::records::Records;
use crate::records::change::{Claim, Invitation};

/// It has the format's version.
const PREFIX: &str = "wb1";
const CHECKSUM_LEN: usize = 4;
const MAX_ENDPOINTS: usize = 4;

record! {
    pub struct Token {
        pub invitation: KeySigned<Invitation>,
        pub secret: [u8; 16],
        /// In the order in which to try them.
        pub endpoints: Vec<String>,
    }
}

fn key_of(secret: &[u8; 16]) -> SigningSecret {
    SigningSecret::from_bytes(&blake3::derive_key("waybill 1 network token", secret))
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    blake3::hash(bytes).as_bytes().as_chunks().0[0]
}

impl Token {
    /// `inviter` is called first, if it has an endpoint, since it is sure to know the new site.
    pub fn new(records: &Records, [inviter, site]: [SiteId; 2], key: &SigningSecret, until: UnixTime) -> Self {
        let (secret, mut sites) = (random(), records.reachable_sites());
        sites.sort_by_key(|other| *other != inviter);
        let endpoints = sites.iter().flat_map(|other| &records.description()[*other].endpoint).take(MAX_ENDPOINTS);
        let (subject, token_key) = (records.subject(site), key_of(&secret).public_key().to_bytes());
        let invitation = KeySigned::by(key, Invitation { subject, token_key, expiry: Expiry(until.seconds()) });
        Self { invitation, secret, endpoints: endpoints.map(ToString::to_string).collect() }
    }

    pub fn claim(&self, key: RealmId) -> KeySigned<Claim> {
        KeySigned::by(&key_of(&self.secret), Claim { invitation: self.invitation.clone(), key })
    }

    pub fn to_text(&self) -> String {
        let bytes = self.to_bytes();
        format!("{PREFIX}{}", BASE32_DNSSEC.encode(&[&bytes[..], &checksum(&bytes)].concat()))
    }

    /// It may have been wrapped over lines. No error quotes it.
    pub fn parse(text: &str) -> Result<Self, Fault> {
        let text: String = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        let foreign =
            || Fault::new("this is not a token, or is of a newer Waybill", "use what `waybill network invite` prints");
        let bytes = BASE32_DNSSEC.decode(text.strip_prefix(PREFIX).ok_or_else(foreign)?.as_bytes()).unwrap_or_default();
        let body = bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum).map(|(body, _)| body);
        let token = body.and_then(|body| Self::from_bytes(body).ok()).filter(|it| it.endpoints.len() <= MAX_ENDPOINTS);
        token.ok_or_else(|| Fault::new("this token has been cut short or changed", "copy all of it again"))
    }
}
