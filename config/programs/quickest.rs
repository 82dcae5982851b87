//! Keeps a handle on the quickest path to a destination, and prints a new one whenever that path changes.
//!
//!     cargo run --example quickest -- DESTINATION

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde_json::{Value, json};

struct Gateway(BufReader<UnixStream>);

impl Gateway {
    fn connect() -> Result<Self, Box<dyn Error>> {
        Ok(Self(BufReader::new(UnixStream::connect_addr(&SocketAddr::from_abstract_name("waybill-programs")?)?)))
    }

    fn ask(&mut self, request: Value) -> Result<Value, Box<dyn Error>> {
        writeln!(self.0.get_mut(), "{request}")?;
        self.read()
    }

    fn read(&mut self) -> Result<Value, Box<dyn Error>> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let answer: Value = serde_json::from_str(&line)?;
        answer["error"].as_str().map_or(Ok(answer.clone()), |error| Err(error.into()))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let to = std::env::args().nth(1).ok_or("give a destination")?;
    // Events have a connection of their own, so that none comes where an answer is expected.
    let (mut requests, mut events) = (Gateway::connect()?, Gateway::connect()?);
    let (mut news, mut open) = (events.ask(json!({ "op": "watch", "to": to }))?, Value::Null);
    loop {
        let working = news["paths"].as_array().into_iter().flatten().filter(|path| path["works"] == true);
        let measured = working.filter_map(|path| Some((path["delay_ms"].as_f64()?, &path["path"])));
        let quickest = measured.min_by(|one, other| one.0.total_cmp(&other.0));
        if let Some((delay, path)) = quickest.filter(|(_, path)| **path != open["path"]) {
            let old = std::mem::replace(&mut open, requests.ask(json!({ "op": "open", "to": to, "path": path }))?);
            println!("{} takes {path} in {delay:.1} ms", open["handle"].as_str().unwrap_or_default());
            if !old.is_null() {
                requests.ask(json!({ "op": "close", "handle": old["handle"] }))?;
            }
        }
        news = events.read()?;
    }
}
