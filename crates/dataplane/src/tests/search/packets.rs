//! Every packet of a search, by number, and always in the full form.

use std::collections::HashMap;

use waybill_crypto::hash::{Hash, Message};
use waybill_crypto::path_digest;
use waybill_wire::icing::{Form, Layout, PayloadType};
use waybill_wire::path::{HOP_LEN, Path, PathDigest, PathId};

/// Where the full form has its path.
const PATH_OFFSET: usize = 20;
/// From the counter to the payload.
const TRAILER_LEN: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PacketId(usize);

pub struct Known {
    pub bytes: Vec<u8>,
    pub layout: Layout,
    pub digest: PathDigest,
    /// `H`, as the routers compute it.
    pub hash: Hash,
    /// Stands for the path, the counter and the payload, whatever `H` covers.
    pub content: [u8; 32],
}

impl Known {
    pub fn path(&self) -> Path<'_> {
        self.layout.path(&self.bytes).unwrap()
    }

    pub fn payload(&self) -> &[u8] {
        self.layout.payload(&self.bytes)
    }

    pub fn payload_type(&self) -> PayloadType {
        self.layout.payload_type(&self.bytes)
    }

    pub fn counter(&self) -> u64 {
        self.layout.counter(&self.bytes)
    }

    pub fn in_form(&self, form: Form) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        if form == Form::Short {
            bytes.drain(PATH_OFFSET..PATH_OFFSET + self.path().as_bytes().len());
            bytes[1] = Form::Short as u8;
        }
        bytes
    }
}

#[derive(Default)]
pub struct Packets {
    list: Vec<Known>,
    numbers: HashMap<Vec<u8>, PacketId>,
    paths: HashMap<PathId, Vec<[u8; HOP_LEN]>>,
}

impl Packets {
    pub fn add(&mut self, packet: &[u8]) -> PacketId {
        let (mut layout, mut bytes) = (Layout::parse(packet).unwrap(), packet.to_vec());
        if layout.form() == Form::Short {
            let path = Path(&self.paths[&layout.path_id(packet)]);
            bytes.splice(..0, vec![0; path.as_bytes().len()]);
            layout = layout.into_full_form(&mut bytes, path);
        }
        let (path, next) = (layout.path(&bytes).unwrap(), PacketId(self.list.len()));
        let digest = path_digest(path);
        self.paths.insert(digest.id(), path.0.into());
        let (hash, id) = (
            Message { key: &digest.0, bytes: layout.hashed(&bytes) }.hash_alone(),
            *self.numbers.entry(bytes.clone()).or_insert(next),
        );
        let content = blake3::keyed_hash(&digest.0, &bytes[layout.header_len() - TRAILER_LEN..]).into();
        self.list.extend((id == next).then_some(Known { bytes, layout, digest, hash, content }));
        id
    }
}

impl std::ops::Index<PacketId> for Packets {
    type Output = Known;

    fn index(&self, id: PacketId) -> &Known {
        &self.list[id.0]
    }
}
