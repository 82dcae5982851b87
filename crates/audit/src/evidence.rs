//! An evidence file: sites' blocks and pages for a span of time, the policies that they name, and the exporter's signature.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use waybill_icing::control::envelope::{Signable, Signed, Signer};
use waybill_network::records::authority::NetworkId;
use waybill_network::records::log::{framed, take_item};
use waybill_network::records::{Records, Verifier};
use waybill_wire::codec::{self, Codec, record};
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::archive::{self, BLOCKS};
use crate::format::{Block, Digest, ShortId, page_digest, short_id};
use crate::writer::FULL_INTERVAL;

const FILE_HEADER: &[u8] = b"waybill-evidence 1\n";
pub const MAX_LEN: usize = 1 << 30;
/// Other sites' records are taken from this long before and after the span, since their clocks and their blocks differ.
pub const MARGIN: Duration = Duration::from_secs(180);

/// The first byte of each item.
pub(crate) const POLICY: u8 = 1;
pub(crate) const BLOCK: u8 = 2;
pub(crate) const PAGE: u8 = 3;
const STATEMENT: u8 = 4;

record! {
    pub struct Scope {
        pub since: UnixTime,
        pub until: UnixTime,
        pub to: Option<IpNet>,
    }

    pub struct Statement {
        pub scope: Scope,
        /// Of all that comes before it in the file.
        pub digest: Digest,
    }
}

impl Signable for Statement {
    const CONTEXT: &str = "waybill 1 audit evidence";
}

/// Whose records are wanted from an archive.
pub enum Reader {
    Owner,
    /// Another site, by its number. It gets only the pages of the paths that end at it.
    Receiver(NetworkId, u32),
}

pub(crate) fn keys_of(number: u32, policies: &[Records]) -> BTreeSet<ShortId> {
    policies.iter().filter_map(|it| it.member(it.site_numbered(number)?).key).map(short_id).collect()
}

/// One site's items for a span of time, each [`framed`]. It fails if they take more than `max_len` bytes.
pub fn items(directory: &Path, [since, until]: [UnixTime; 2], reader: &Reader, max_len: usize) -> Result<Vec<u8>> {
    let cannot_read = || format!("cannot read {}", directory.display());
    let (mut files, mut blocks) = (archive::list(directory).with_context(cannot_read)?, Vec::<Signed<Block>>::new());
    let all = files.remove(BLOCKS).unwrap_or_default();
    // The block before the span shows that nothing is missing at its start.
    let (first, limit) = (all.iter().take_while(|it| it.modified < since).count(), until + 2 * FULL_INTERVAL);
    for file in &all[first.saturating_sub(2)..] {
        let mut take = |block: Signed<Block>| {
            if block.until < since && blocks.last().is_none_or(|last| last.until < since) {
                blocks.clear();
            }
            blocks.extend(blocks.last().is_none_or(|last| last.until <= limit).then_some(block));
        };
        archive::read_items(&file.path, |item| Signed::from_bytes(item).into_iter().for_each(&mut take))
            .with_context(cannot_read)?;
    }
    let (mut out, mut policies, mut verifier) = (Vec::new(), Vec::new(), Verifier::default());
    let mut push = |kind: u8, item: &[u8]| {
        if out.len() <= max_len {
            out.extend(framed(&[&[kind], item].concat()));
        }
    };
    for digest in blocks.iter().flat_map(|block| &block.policies).collect::<BTreeSet<_>>() {
        let read = archive::read_items(&archive::policy_path(directory, digest), |log| {
            push(POLICY, log);
            if let Reader::Receiver(network, _) = reader {
                policies.extend(Records::from_log(*network, log, &mut verifier));
            }
        });
        read.with_context(cannot_read)?;
    }
    blocks.iter().for_each(|block| push(BLOCK, &block.to_bytes()));
    let receivers = if let Reader::Receiver(_, number) = reader { Some(keys_of(*number, &policies)) } else { None };
    let entries = blocks.iter().filter(|block| block.until >= since).flat_map(|block| &block.pages);
    let entries = entries.filter(|entry| receivers.as_ref().is_none_or(|keys| keys.contains(&entry.receiver)));
    let (senders, mut wanted): (BTreeSet<_>, HashSet<_>) =
        entries.map(|it| (hex::encode(it.sender), it.digest)).unzip();
    for file in senders.iter().flat_map(|sender| files.get(sender)).flatten().filter(|it| it.modified + MARGIN >= since)
    {
        let read =
            archive::read_items(&file.path, |page| _ = wanted.remove(&page_digest(page)).then(|| push(PAGE, page)));
        read.with_context(cannot_read)?;
    }
    ensure!(
        out.len() <= max_len,
        "the records of that span take more than {} MiB; choose a shorter one",
        max_len >> 20
    );
    Ok(out)
}

/// Takes the items of each site. Sites have most policies in common, and each is kept once.
pub fn file(parts: &[Vec<u8>], scope: Scope, signer: &Signer) -> Vec<u8> {
    let (mut out, mut seen) = (FILE_HEADER.to_vec(), HashSet::new());
    for mut part in parts.iter().map(Vec::as_slice) {
        while let Ok(Some(item)) = take_item(&mut part, MAX_LEN) {
            if seen.insert(item) {
                out.extend(framed(item));
            }
        }
    }
    let statement = signer.sign(Statement { scope, digest: blake3::hash(&out).into() });
    [out, framed(&codec::versioned(STATEMENT, &statement))].concat()
}

/// A file whose last signature holds. Nothing is known yet of who has signed.
pub struct Opened<'a> {
    pub exporter: RealmId,
    pub scope: Scope,
    items: Vec<&'a [u8]>,
}

impl<'a> Opened<'a> {
    pub fn of(bytes: &'a [u8], verifier: &mut Verifier) -> Result<Self> {
        let mut rest = bytes
            .strip_prefix(FILE_HEADER)
            .context("this is not what `waybill audit export` writes, or is of a newer Waybill")?;
        let (mut items, mut signed_len) = (Vec::new(), 0);
        while let (start, Ok(Some(item))) = (bytes.len() - rest.len(), take_item(&mut rest, MAX_LEN)) {
            items.push(item);
            signed_len = start;
        }
        let statement = items.pop().and_then(|item| codec::from_versioned::<Signed<Statement>>(STATEMENT, item).ok());
        let digest: Digest = blake3::hash(&bytes[..signed_len]).into();
        let statement =
            statement.filter(|it| rest.is_empty() && it.digest == digest && verifier.signatures.check(it).is_ok());
        let statement = statement.context("it has been changed or cut short since it was signed")?;
        Ok(Self { exporter: statement.signer(), scope: statement.scope.clone(), items })
    }

    pub(crate) fn items(&self, kind: u8) -> impl Iterator<Item = &'a [u8]> {
        self.items.iter().filter_map(move |item| item.strip_prefix(&[kind]))
    }
}
