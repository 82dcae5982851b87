//! A site's `endpoint`.

use std::net::{IpAddr, SocketAddr};

use waybill_config::values;
use waybill_settings::source::Fault;

const DEFAULT_PORT: u16 = 7001;

/// Where a site listens for all its neighbours.
#[derive(PartialEq, Eq)]
pub struct Endpoint {
    /// An IPv6 address is in brackets.
    pub host: String,
    pub stated_port: Option<u16>,
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Self, Fault> {
        let text = text.trim();
        let (whole, has_port) = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => (SocketAddr::new(address, DEFAULT_PORT).to_string(), false),
            Err(_) if text.contains(':') => (text.into(), true),
            Err(_) => (format!("{text}:{DEFAULT_PORT}"), false),
        };
        let parts = values::host_and_port(&whole).ok().and_then(|_| whole.rsplit_once(':'));
        let is_plausible = |(host, _): &(&str, &str)| match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => !address.is_unspecified() && !address.is_multicast(),
            Err(_) => host.contains(char::is_alphabetic),
        };
        let endpoint = parts
            .filter(is_plausible)
            .map(|(host, port)| Self { host: host.into(), stated_port: port.parse().ok().filter(|_| has_port) });
        let mend = r#"write it as in "192.0.2.1", "office.example" or "[2001:db8::1]:7001""#;
        endpoint.ok_or_else(|| Fault::new(format!("{text:?} is not an endpoint"), mend))
    }

    pub fn port(&self) -> u16 {
        self.stated_port.unwrap_or(DEFAULT_PORT)
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.host.trim_matches(['[', ']']).parse().ok()
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port())
    }
}
