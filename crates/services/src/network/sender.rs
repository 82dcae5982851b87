//! Sends sync frames, and looks up the endpoints' names on other threads.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use waybill_linux::threads;
use waybill_linux::udp::{HostPort, PeerAddress, SyncSocket};
use waybill_network::sync::message::{Destination, Transmit};

const MAX_LOOKUPS: usize = 16;
/// How many of a name's addresses are called.
const MAX_ADDRESSES: usize = 8;
/// A full buffer is waited for this often in one batch. The frames that still find it full are asked for again.
const MAX_PAUSES: usize = 200;
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Sender {
    lookups: Arc<Mutex<HashSet<HostPort>>>,
}

impl Sender {
    pub async fn send(&self, socket: &SyncSocket, transmits: Vec<Transmit>) {
        let mut pauses = 0;
        for Transmit { to, bytes } in transmits {
            let ends = match to {
                Destination::Address(ends) => ends,
                Destination::Endpoint(text) => match HostPort::parse(&text).map(|host| host.literal().ok_or(host)) {
                    Some(Ok(address)) => PeerAddress::from(address),
                    name => {
                        name.and_then(Result::err).into_iter().for_each(|host| self.send_by_name(socket, host, &bytes));
                        continue;
                    }
                },
            };
            while socket.send(ends, &bytes, None).is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock)
                && pauses < MAX_PAUSES
            {
                pauses += 1;
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Nothing waits for the thread, so a slow name server delays neither other frames nor a stop.
    fn send_by_name(&self, socket: &SyncSocket, host: HostPort, bytes: &[u8]) {
        let Ok(mut running) = self.lookups.lock() else { return };
        if running.len() >= MAX_LOOKUPS || running.contains(&host) {
            return;
        }
        let (lookups, socket, bytes, name) = (self.lookups.clone(), socket.clone(), bytes.to_vec(), host.clone());
        let thread = threads::spawn("lookup", move || {
            let addresses = name.resolve().unwrap_or_default().into_iter().take(MAX_ADDRESSES);
            addresses.for_each(|address| _ = socket.send(address.into(), &bytes, None));
            lookups.lock().map(|mut running| running.remove(&name)).unwrap_or_default();
        });
        running.extend(thread.ok().map(|_| host));
    }
}
