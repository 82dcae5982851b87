//! A rule's syntax tree (RBF §3.1). Source and bytecode are both parsed into it, and both written from it.

use std::net::IpAddr;

use ipnet::IpNet;

use super::value::Value;

pub const MAX_NAME_LEN: usize = 64;
/// The 5-tuple, `state`, and ten attributes of the rule's own.
pub const MAX_FIELDS: usize = 16;
pub const BUILT_IN_FIELDS: [&str; 5] = ["source", "destination", "src_port", "dst_port", "protocol"];
pub const STATE: &str = "state";

/// Whether this can name an attribute or a function.
pub fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_LEN).contains(&text.len())
        && text.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter))
}

/// A packet attribute, by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field(pub u8);

impl Field {
    pub const SOURCE: Self = Self(0);
    pub const DESTINATION: Self = Self(1);
    pub const SRC_PORT: Self = Self(2);
    pub const DST_PORT: Self = Self(3);
    pub const PROTOCOL: Self = Self(4);
    /// The first of those that the RBF header carries for the rule.
    pub const STATE: Self = Self(5);

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % MAX_FIELDS
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Protocol,
    Port,
    Number,
    Address,
}

impl Width {
    #[inline]
    pub const fn max(self) -> Value {
        Value(match self {
            Self::Protocol => u8::MAX as u128,
            Self::Port => u16::MAX as u128,
            Self::Number => u64::MAX as u128,
            Self::Address => u128::MAX,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    pub name: String,
    pub is_address: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    Packet(Field),
    RouterAddress,
    Router(String),
    Number(u64),
    Address(IpAddr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

impl Comparison {
    /// In the order of their numbers in the bytecode.
    pub const ALL: [Self; 6] = [Self::Equal, Self::Unequal, Self::Less, Self::AtMost, Self::Greater, Self::AtLeast];

    pub const fn sign(self) -> &'static str {
        ["==", "!=", "<", "<=", ">", ">="][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Compare(Comparison, Operand, Operand),
    In(Operand, IpNet),
    Not(Box<Condition>),
    And(Box<[Condition; 2]>),
    Or(Box<[Condition; 2]>),
}

pub type Statements = Vec<Statement>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Statement {
    Drop,
    SendTo(IpAddr),
    Invoke(String),
    Set(Field, Operand),
    /// The first block is never empty. The second is empty where there is no `else`.
    If(Condition, Statements, Statements),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    /// `state`, and then the rule's own.
    pub attributes: Vec<Attribute>,
    pub body: Statements,
}

impl Default for Tree {
    fn default() -> Self {
        Self { attributes: vec![Attribute { name: STATE.into(), is_address: false }], body: Statements::new() }
    }
}

impl Tree {
    pub fn fields(&self) -> impl Iterator<Item = (Field, &str)> + Clone {
        let names = BUILT_IN_FIELDS.into_iter().chain(self.attributes.iter().map(|attribute| attribute.name.as_str()));
        (0..).map(Field).zip(names)
    }

    pub fn field(&self, name: &str) -> Option<Field> {
        self.fields().find(|(_, other)| *other == name).map(|(field, _)| field)
    }

    pub fn name_of(&self, field: Field) -> &str {
        self.fields().nth(field.index()).map_or("", |(_, name)| name)
    }

    pub fn width(&self, field: Field) -> Width {
        match field {
            Field::SOURCE | Field::DESTINATION => Width::Address,
            Field::SRC_PORT | Field::DST_PORT => Width::Port,
            Field::PROTOCOL => Width::Protocol,
            own if self.attributes[own.index() - Field::STATE.index()].is_address => Width::Address,
            _ => Width::Number,
        }
    }

    /// Every statement at any depth, in the order of the source.
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        let mut pending: Vec<_> = self.body.iter().rev().collect();
        std::iter::from_fn(move || {
            let statement = pending.pop()?;
            if let Statement::If(_, then, otherwise) = statement {
                pending.extend(then.iter().chain(otherwise).rev());
            }
            Some(statement)
        })
    }

    /// Every address that it may send to, once each.
    pub fn destinations(&self) -> Vec<IpAddr> {
        let mut found = Vec::new();
        for statement in self.statements() {
            match statement {
                Statement::SendTo(address) if !found.contains(address) => found.push(*address),
                _ => {}
            }
        }
        found
    }

    /// The names of the router attributes that it reads, with repeats.
    pub fn router_attributes(&self) -> impl Iterator<Item = &str> {
        let (mut conditions, mut operands) = (Vec::new(), Vec::new());
        for statement in self.statements() {
            match statement {
                Statement::Set(_, operand) => operands.push(operand),
                Statement::If(condition, ..) => conditions.push(condition),
                _ => {}
            }
        }
        while let Some(condition) = conditions.pop() {
            match condition {
                Condition::Compare(_, left, right) => operands.extend([left, right]),
                Condition::In(left, _) => operands.push(left),
                Condition::Not(inner) => conditions.push(inner),
                Condition::And(both) | Condition::Or(both) => conditions.extend(both.iter()),
            }
        }
        operands.into_iter().filter_map(|it| if let Operand::Router(name) = it { Some(name.as_str()) } else { None })
    }

    pub fn functions(&self) -> impl Iterator<Item = &str> {
        self.statements().filter_map(|it| if let Statement::Invoke(name) = it { Some(name.as_str()) } else { None })
    }
}
