//! A return request: it asks the far gateway to send one flow's answers by the reverse of the path that it came by.

use std::net::IpAddr;

use super::Malformed;
use super::flow::Flow;
use super::reader::Reader;

pub fn emit(flow: &Flow) -> Vec<u8> {
    let mut bytes = vec![0, flow.protocol];
    bytes.extend(flow.ports.map(u16::to_be_bytes).as_flattened());
    for address in [flow.source, flow.destination] {
        match address {
            IpAddr::V4(address) => bytes.extend(address.octets()),
            IpAddr::V6(address) => bytes.extend(address.octets()),
        }
    }
    bytes
}

/// Other bytes are refused, since no function inspects them.
pub fn parse(plaintext: &[u8]) -> Result<Flow, Malformed> {
    let mut reader = Reader(plaintext);
    let [first, protocol] = reader.array()?;
    let ports = [reader.array()?, reader.array()?].map(u16::from_be_bytes);
    let [source, destination] = match reader.0.len() {
        _ if first & 0xf != 0 => return Err(Malformed),
        8 => [reader.array::<4>()?, reader.array()?].map(IpAddr::from),
        32 => [reader.array::<16>()?, reader.array()?].map(IpAddr::from),
        _ => return Err(Malformed),
    };
    Ok(Flow { source, destination, protocol, ports })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn all_that_parses_is_written_the_same(bytes in prop_oneof![Just(13), Just(37), 0..40usize]
            .prop_flat_map(|len| prop::collection::vec(any::<u8>(), len))) {
            let bytes = [&[0], &bytes[..]].concat();
            prop_assert_eq!(parse(&bytes).ok().map(|flow| emit(&flow)), [14, 38].contains(&bytes.len()).then_some(bytes));
        }
    }
}
