//! The file format of a chain of bindings: a comment that describes each binding, then the chain's bytes in hex.

use std::path::Path;

use waybill_settings::error::FileError;
use waybill_settings::hex_lines;
use waybill_settings::read::{self, Comments};
use waybill_wire::codec::Codec;
use waybill_wire::time::UnixTime;

use crate::control::binding::{Binding, BindingChain, MAX_CHAIN_LEN};

const VERSION: u8 = 1;
const MAX_FILE_LEN: usize = 256 << 10;
pub const ORIGIN: &str = "whoever holds the name or the prefixes makes this with `waybill bind`";

/// Reads a chain of at least one binding. No signature is verified.
pub fn read(path: &Path) -> Result<BindingChain, FileError> {
    let text = read::text(path, MAX_FILE_LEN, Comments::WholeLines)?;
    let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim_start().starts_with('#'));
    if let Some((_, number)) = lines.clone().find(|(line, _)| hex_lines::stray(line).is_some()) {
        return Err(FileError::new(path, "this line is not hex, so this is not a binding", ORIGIN).on_line(number));
    }
    match <(u8, BindingChain)>::from_bytes(&hex_lines::read(lines.map(|(line, _)| line)).unwrap_or_default()) {
        Ok((VERSION, chain)) if (1..=MAX_CHAIN_LEN).contains(&chain.len()) => Ok(chain),
        _ => Err(FileError::new(path, "this is not a whole binding, or is of a newer Waybill", ORIGIN)),
    }
}

pub fn describe(Binding { resources, expiry }: &Binding) -> String {
    let held: Vec<_> = resources
        .name
        .iter()
        .map(ToString::to_string)
        .chain(resources.prefixes.iter().map(ToString::to_string))
        .collect();
    format!("{} holds {} until {}", resources.holder, held.join(", "), UnixTime::from_seconds(expiry.0).date())
}

pub fn to_text(chain: &BindingChain) -> String {
    let comments = chain.iter().map(|binding| format!("# {}\n", describe(binding)));
    comments.chain([hex_lines::write(&(VERSION, chain.clone()).to_bytes())]).collect()
}
