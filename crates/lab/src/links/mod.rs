//! A lab's links. Its first process keeps them, and changes them when `waybill lab link` asks.

mod emulator;
mod link;
mod shaper;
pub mod veth;

use std::io::Read;
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use waybill_config::lab::files::Settings;
use waybill_config::lab::{Seed, Topology};

use self::link::Link;
pub use self::link::{LinkChange, LinkState};
use crate::TIMEOUT;
use crate::node::Node;
use crate::sandbox::LAB_DIRECTORY;

const MAX_REQUEST_LEN: u64 = 4096;

type LinkRequest = ([String; 2], LinkChange);

fn socket() -> PathBuf {
    Path::new(LAB_DIRECTORY).join(".links")
}

/// Call it once the nodes exist.
pub(crate) fn build(topology: &Topology, settings: Settings, seed: &Seed) -> Result<()> {
    let links = topology.links.iter().map(|link| Link::build(topology, link, settings, seed));
    let (mut links, topology) = (links.collect::<Result<Vec<_>>>()?, topology.clone());
    let mut answer = move |client: &UnixStream| {
        client.set_read_timeout(Some(TIMEOUT))?;
        let ([one, other], change): LinkRequest = serde_json::from_reader(client.take(MAX_REQUEST_LEN))?;
        let link =
            links.iter_mut().find(|link| one != other && link.names.contains(&one) && link.names.contains(&other));
        let link = link.with_context(|| format!("{one} and {other} have no link; name two neighbours"))?;
        link.change(&change, &topology, settings)
    };
    // The demo builds one lab after another.
    waybill_settings::save::remove(&socket())?;
    let listener = UnixListener::bind(socket())?;
    std::thread::Builder::new().spawn(move || {
        for client in listener.incoming().flatten() {
            let _ = serde_json::to_writer(&client, &answer(&client).map_err(|error| format!("{error:#}")));
        }
    })?;
    Ok(())
}

/// Changes a link of the lab that this process is in, both ways.
pub fn change([one, other]: [&str; 2], change: &LinkChange) -> Result<LinkState> {
    let request: LinkRequest = ([Node::find(one)?.name, Node::find(other)?.name], change.clone());
    let stream = UnixStream::connect(socket()).context("cannot reach the lab's links")?;
    serde_json::to_writer(&stream, &request)?;
    stream.shutdown(Shutdown::Write)?;
    serde_json::from_reader::<_, Result<LinkState, String>>(&stream)?.map_err(|problem| anyhow!(problem))
}
