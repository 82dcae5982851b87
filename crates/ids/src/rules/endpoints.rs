//! The sets of addresses and ports in a signature's header, and the variables that name them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::problem::Problem;

/// Variables can name each other, so a short line could otherwise be a huge set.
const MAX_PARTS: usize = 4096;
const MAX_PARTS_IN_ALL: usize = 1 << 20;
const MAX_DEPTH: usize = 16;
const MAX_VARIABLES: usize = 4096;

pub type Variables = HashMap<String, String>;

pub fn default_variables() -> Variables {
    let ports = [
        ("HTTP_PORTS", "[80,81,591,3128,8000,8008,8080,8081,8088,8888]"),
        ("FILE_DATA_PORTS", "[$HTTP_PORTS,110,143]"),
        ("SHELLCODE_PORTS", "!80"),
        ("SSH_PORTS", "22"),
        ("FTP_PORTS", "21"),
        ("SIP_PORTS", "[5060,5061]"),
        ("ORACLE_PORTS", "1521"),
    ];
    let servers = ["HTTP", "SMTP", "SQL", "DNS", "TELNET", "SSH", "FTP", "SIP"];
    let named = [("HOME_NET", "any"), ("EXTERNAL_NET", "any")].into_iter().chain(ports);
    let servers = servers.map(|kind| (format!("{kind}_SERVERS"), "$HOME_NET".into()));
    named.map(|(name, value)| (name.into(), value.into())).chain(servers).collect()
}

#[derive(Debug, Default)]
pub enum Set {
    #[default]
    Any,
    Addresses(IpNet),
    Ports(RangeInclusive<u16>),
    Not(Box<Set>),
    /// Matches a value that is in no negated member, and in some plain member if there are any.
    List(Vec<Set>),
}

#[derive(Clone, Copy)]
pub enum Member {
    Address(IpAddr),
    Port(u16),
}

impl Set {
    fn is_any(&self) -> bool {
        match self {
            Self::List(members) => {
                members.iter().any(Self::is_any) && !members.iter().any(|it| matches!(it, Self::Not(_)))
            }
            _ => matches!(self, Self::Any),
        }
    }

    pub fn contains(&self, value: Member) -> bool {
        match self {
            Self::Any => true,
            Self::Addresses(prefix) => matches!(value, Member::Address(address) if prefix.contains(&address)),
            Self::Ports(ports) => matches!(value, Member::Port(port) if ports.contains(&port)),
            Self::Not(set) => !set.contains(value),
            Self::List(members) => {
                let of_kind = |is_negated| members.iter().filter(move |it| matches!(it, Self::Not(_)) == is_negated);
                of_kind(true).all(|member| member.contains(value))
                    && (of_kind(false).next().is_none() || of_kind(false).any(|member| member.contains(value)))
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Addresses,
    Ports,
}

impl Kind {
    fn range(self, text: &str) -> Option<Set> {
        if self == Self::Addresses {
            let prefix = text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
            return prefix.map(Set::Addresses);
        }
        let port = |text: &str, or: u16| if text.is_empty() { Some(or) } else { text.parse().ok() };
        let (first, last) = text.split_once(':').or((!text.is_empty()).then_some((text, text)))?;
        Some(Set::Ports(port(first, 0)?..=port(last, u16::MAX)?))
    }
}

/// The sets of all rules. Sets with the same text are parsed once, and shared.
pub struct Sets {
    variables: Variables,
    parsed: HashMap<(Kind, String), Result<Arc<Set>, Problem>>,
    parts: usize,
}

impl Sets {
    pub fn new(variables: Variables) -> Self {
        Self { variables, parsed: HashMap::new(), parts: 0 }
    }

    /// The bytes that all sets so far take, allowing for lists' spare capacity.
    pub const fn memory(&self) -> usize {
        self.parts * 2 * size_of::<Set>()
    }

    pub fn define(&mut self, name: &str, value: &str) -> Result<(), Problem> {
        if self.variables.len() >= MAX_VARIABLES && !self.variables.contains_key(name) {
            return Err(format!("{MAX_VARIABLES} variables are the limit").into());
        }
        self.variables.insert(name.into(), value.into());
        self.parsed = HashMap::new();
        Ok(())
    }

    pub fn get(&mut self, kind: Kind, text: &str) -> Result<Arc<Set>, Problem> {
        let key = (kind, text.to_owned());
        if let Some(set) = self.parsed.get(&key) {
            return set.clone();
        }
        if self.parts >= MAX_PARTS_IN_ALL {
            return Err(
                format!("the sets of addresses and ports have more than {MAX_PARTS_IN_ALL} parts in all").into()
            );
        }
        let mut parser = Parser { variables: &self.variables, kind, parts: 0 };
        let set = parser.set(text, 0).map(Arc::new);
        self.parts += parser.parts;
        self.parsed.entry(key).or_insert(set).clone()
    }
}

struct Parser<'a> {
    variables: &'a Variables,
    kind: Kind,
    parts: usize,
}

impl Parser<'_> {
    fn set(&mut self, text: &str, depth: usize) -> Result<Set, Problem> {
        let text = text.trim();
        self.parts += 1;
        if depth > MAX_DEPTH || self.parts > MAX_PARTS {
            Err(format!("a set has more than {MAX_PARTS} parts or {MAX_DEPTH} levels").into())
        } else if text == "any" {
            Ok(Set::Any)
        } else if let Some(name) = text.strip_prefix('$') {
            let unset = || Problem::new(format!("the variable {text:.64?} is not set"), "set it in `variables`");
            self.set(self.variables.get(name).ok_or_else(unset)?, depth + 1)
        } else if let Some(negated) = text.strip_prefix('!') {
            let set = self.set(negated, depth + 1)?;
            if set.is_any() {
                let mend = "give the variable, such as HOME_NET, a value other than `any` in `variables`";
                return Err(Problem::new(format!("{text:.64?} negates `any`, so it matches nothing"), mend));
            }
            Ok(Set::Not(Box::new(set)))
        } else if let Some(list) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
            let members = split_outside_brackets(list, |letter| letter == ',');
            members.map(|member| self.set(member, depth + 1)).collect::<Result<_, _>>().map(Set::List)
        } else {
            self.kind.range(text).ok_or_else(|| format!("{text:.64?} is not an address or a port here").into())
        }
    }
}

pub fn split_outside_brackets(text: &str, is_separator: impl Fn(char) -> bool) -> impl Iterator<Item = &str> {
    let mut depth = 0isize;
    let splits = move |letter| {
        depth += isize::from(letter == '[') - isize::from(letter == ']');
        depth == 0 && is_separator(letter)
    };
    text.split(splits).filter(|part| !part.is_empty())
}
