//! A card number crosses the ICING demonstration's network, while the isp and the firewall capture all that they can.

use std::io::Read;
use std::net::{Shutdown, UdpSocket};
use std::path::Path;

use anyhow::{Result, ensure};
use serde::Serialize;
use waybill_admin::client::start_capture;
use waybill_admin::socket::DEFAULT_SOCKET;
use waybill_admin::spool::{CaptureFilter, SpooledFrame};

use super::TIMEOUT;
use super::cheats::{ALICE, BOB, FIREWALL, ISP};
use crate::network::Lab;

pub const SECRET: &str = "card 4111 1111 1111 1111";

/// What one router's capture shows.
#[derive(Serialize)]
pub struct View {
    pub has_secret: bool,
    /// The last bytes of the last frame, where the text would be, in hex.
    pub last_bytes: String,
}

#[derive(Serialize)]
pub struct Secrecy {
    pub isp: View,
    pub firewall: View,
}

pub fn attempt(lab: &Lab) -> Result<Secrecy> {
    let capture = |node: usize| {
        let filter = CaptureFilter { inner: true, ..CaptureFilter::default() };
        lab.nodes[node].namespace.run(|| start_capture(Path::new(DEFAULT_SOCKET), filter))?
    };
    let (captures, bob) = ([capture(ISP)?, capture(FIREWALL)?], &lab.nodes[BOB]);
    let address = bob.address(false)?;
    let receiver = bob.namespace.run(|| UdpSocket::bind((address, 0)))??;
    receiver.set_read_timeout(Some(TIMEOUT))?;
    let sender = lab.nodes[ALICE].namespace.run(|| UdpSocket::bind("0.0.0.0:0"))??;
    sender.send_to(SECRET.as_bytes(), receiver.local_addr()?)?;
    let mut arrived = [0; SECRET.len()];
    receiver.recv(&mut arrived)?;
    ensure!(arrived == SECRET.as_bytes(), "bob received other bytes than alice sent");

    let [isp, firewall] = captures.map(|mut stream| {
        let mut entries = Vec::new();
        stream.shutdown(Shutdown::Write).and_then(|()| stream.read_to_end(&mut entries)).map(|_| view(&entries))
    });
    let (isp, firewall) = (isp?, firewall?);
    ensure!(!isp.has_secret && !isp.last_bytes.is_empty(), "the isp's capture shows the secret, or nothing");
    ensure!(firewall.has_secret, "the firewall could not read the packet");
    Ok(Secrecy { isp, firewall })
}

fn view(mut entries: &[u8]) -> View {
    let has_secret = entries.windows(SECRET.len()).any(|window| window == SECRET.as_bytes());
    let ends = std::iter::from_fn(|| SpooledFrame::read(&mut entries)).filter_map(|entry| match entry {
        SpooledFrame::Seen(captured) => captured.frame.last_chunk::<12>().map(hex::encode),
        SpooledFrame::Lost(_) => None,
    });
    View { has_secret, last_bytes: ends.last().unwrap_or_default() }
}
