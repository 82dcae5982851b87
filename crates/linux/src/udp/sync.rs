//! Sync frames, which a network's service sends and receives on the router's own UDP port.
//!
//! Sharing that port needs no second opening in a firewall, and lets other sites see the address that NAT gives it.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use tokio::sync::mpsc;
use waybill_wire::ecn::Ecn;

use super::address::PeerAddress;
use super::message::{Envelope, RawEnvelope};
use crate::sys;

/// The frames that wait from known addresses, and from all others.
const QUEUE_LENS: [usize; 2] = [4096, 512];
const MAX_FRAME_LEN: usize = 1232;

pub struct SyncFrame {
    pub ends: PeerAddress,
    pub bytes: Vec<u8>,
}

/// The workers' end of the two queues.
pub struct SyncInbox {
    queues: [mpsc::Sender<SyncFrame>; 2],
    refused: AtomicU64,
}

/// The service's end.
pub struct SyncReceiver([mpsc::Receiver<SyncFrame>; 2]);

impl SyncInbox {
    pub fn new() -> (Arc<Self>, SyncReceiver) {
        let [(known, from_known), (others, from_others)] = QUEUE_LENS.map(mpsc::channel);
        (Arc::new(Self { queues: [known, others], refused: 0.into() }), SyncReceiver([from_known, from_others]))
    }

    #[cold]
    pub(super) fn put(&self, ends: PeerAddress, bytes: &[u8], is_from_stranger: bool) {
        match self.queues[usize::from(is_from_stranger)].try_reserve().ok().filter(|_| bytes.len() <= MAX_FRAME_LEN) {
            Some(place) => place.send(SyncFrame { ends, bytes: bytes.into() }),
            None => _ = self.refused.fetch_add(1, Ordering::Relaxed),
        }
    }

    /// The frames that were too long, or found their queue full.
    pub fn refused(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }
}

impl SyncReceiver {
    /// Neither queue can starve the other.
    pub async fn receive(&mut self) -> Option<SyncFrame> {
        let [known, others] = &mut self.0;
        tokio::select! {
            frame = known.recv() => frame,
            frame = others.recv() => frame,
        }
    }

    /// Some of the frames that wait, from both queues.
    pub fn waiting(&mut self) -> impl Iterator<Item = SyncFrame> {
        self.0
            .iter_mut()
            .zip(QUEUE_LENS)
            .flat_map(|(queue, len)| std::iter::from_fn(|| queue.try_recv().ok()).take(len / 16))
    }
}

/// What a [`SyncSocket`] needs of the router's socket.
pub(super) trait SyncCarrier: Send + Sync {
    fn socket(&self) -> &std::net::UdpSocket;

    fn set_sync_peers(&self, addresses: Vec<IpAddr>);
}

/// The sending end. It does not keep the port open.
#[derive(Clone)]
pub struct SyncSocket {
    pub(super) carrier: Weak<dyn SyncCarrier>,
    pub port: u16,
}

impl SyncSocket {
    /// With a `hop_limit`, an IPv4 datagram crosses only that many links.
    pub fn send(&self, ends: PeerAddress, bytes: &[u8], hop_limit: Option<u8>) -> io::Result<()> {
        let carrier = self.carrier.upgrade().ok_or(io::ErrorKind::NotConnected)?;
        let mut envelope = RawEnvelope::of(Envelope { ends, ecn: Ecn::NotEct, segment_len: None });
        hop_limit.into_iter().for_each(|limit| envelope.set_ttl(limit));
        let mut slice = IoSlice::new(bytes);
        let header = envelope.header((&raw mut slice).cast(), 1);
        // SAFETY: an `IoSlice` has the layout of an `iovec`. The kernel only reads it and the envelope, which outlive
        // the call.
        let sent = unsafe { libc::sendmsg(carrier.socket().as_raw_fd(), &header.msg_hdr, 0) };
        sys::check(sent.min(0) as libc::c_int).map(drop)
    }

    /// Keeps datagrams from these addresses out of the strangers' buffer.
    pub fn set_peers(&self, addresses: Vec<IpAddr>) {
        self.carrier.upgrade().into_iter().for_each(|carrier| carrier.set_sync_peers(addresses.clone()));
    }
}
