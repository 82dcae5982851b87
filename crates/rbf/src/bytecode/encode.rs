//! A syntax tree to bytecode.

use std::net::IpAddr;

use super::{MAX_ENTRIES, MAX_LEN, STATE_IS_ADDRESS, entry, opcode, operand};
use crate::tree::{Condition, Operand, Statement, Statements, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLong {
    /// The statement that crossed the limit, counted from 0 in the order of the source.
    pub statement: usize,
}

pub fn encode(tree: &Tree) -> Result<Vec<u8>, TooLong> {
    let mut encoder = Encoder::default();
    for attribute in &tree.attributes[1..] {
        let kind = if attribute.is_address { entry::ADDRESS_ATTRIBUTE } else { entry::NUMBER_ATTRIBUTE };
        encoder.name(kind, &attribute.name);
    }
    encoder.check_len()?;
    encoder.block(&tree.body)?;
    let first = encoder.table.len() as u8 | if tree.attributes[0].is_address { STATE_IS_ADDRESS } else { 0 };
    Ok([&[first][..], &encoder.table.concat(), &encoder.code].concat())
}

#[derive(Default)]
struct Encoder {
    table: Vec<Vec<u8>>,
    code: Vec<u8>,
    statements: usize,
}

impl Encoder {
    fn check_len(&self) -> Result<(), TooLong> {
        let len = 1 + self.table.iter().map(Vec::len).sum::<usize>() + self.code.len();
        let fits = len <= MAX_LEN && self.table.len() <= MAX_ENTRIES;
        fits.then_some(()).ok_or(TooLong { statement: self.statements.saturating_sub(1) })
    }

    fn block(&mut self, block: &Statements) -> Result<(), TooLong> {
        block.iter().try_for_each(|statement| self.statement(statement))
    }

    fn statement(&mut self, statement: &Statement) -> Result<(), TooLong> {
        self.statements += 1;
        let bytes = match statement {
            Statement::Drop => vec![opcode::DROP],
            Statement::SendTo(address) => vec![opcode::SEND_TO, self.address(*address)],
            Statement::Invoke(name) => vec![opcode::INVOKE, self.name(entry::FUNCTION, name)],
            Statement::Set(field, value) => vec![opcode::SET, field.0, self.operand(value)],
            Statement::If(condition, then, otherwise) => {
                self.condition(condition);
                self.skippable(then)?;
                if !otherwise.is_empty() {
                    self.code.push(opcode::ELSE);
                    self.skippable(otherwise)?;
                }
                Vec::new()
            }
        };
        self.code.extend(bytes);
        self.check_len()
    }

    fn skippable(&mut self, block: &Statements) -> Result<(), TooLong> {
        self.code.push(0);
        let start = self.code.len();
        self.check_len().and_then(|()| self.block(block))?;
        self.code[start - 1] = (self.code.len() - start) as u8;
        Ok(())
    }

    fn condition(&mut self, condition: &Condition) {
        let (bytes, parts): (_, &[Condition]) = match condition {
            Condition::Compare(comparison, left, right) => {
                (vec![opcode::FIRST_COMPARISON + *comparison as u8, self.operand(left), self.operand(right)], &[])
            }
            Condition::In(left, prefix) => {
                (vec![opcode::IN, self.operand(left), self.address(prefix.addr()), prefix.prefix_len()], &[])
            }
            Condition::Not(inner) => (vec![opcode::NOT], std::slice::from_ref(inner)),
            Condition::And(both) => (vec![opcode::AND], &both[..]),
            Condition::Or(both) => (vec![opcode::OR], &both[..]),
        };
        self.code.extend(bytes);
        parts.iter().for_each(|part| self.condition(part));
    }

    fn operand(&mut self, value: &Operand) -> u8 {
        match value {
            Operand::Packet(field) => field.0,
            Operand::RouterAddress => operand::ROUTER_ADDRESS,
            Operand::Router(name) => self.name(entry::ROUTER_ATTRIBUTE, name),
            Operand::Number(small @ ..0x80) => operand::FIRST_SMALL_NUMBER + *small as u8,
            Operand::Number(number) => {
                let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
                self.entry(&[digits.len() as u8], digits)
            }
            Operand::Address(address) => self.address(*address),
        }
    }

    fn address(&mut self, address: IpAddr) -> u8 {
        match address {
            IpAddr::V4(address) => self.entry(&[entry::IPV4], &address.octets()),
            IpAddr::V6(address) => self.entry(&[entry::IPV6], &address.octets()),
        }
    }

    fn name(&mut self, kind: u8, name: &str) -> u8 {
        self.entry(&[kind, name.len() as u8], name.as_bytes())
    }

    /// The operand for a table entry, which is added if it is new. Past the limit it is invalid, and `check_len` fails.
    fn entry(&mut self, head: &[u8], data: &[u8]) -> u8 {
        let entry = [head, data].concat();
        let index = self.table.iter().position(|other| *other == entry).unwrap_or(self.table.len());
        if index == self.table.len() {
            self.table.push(entry);
        }
        operand::FIRST_ENTRY.wrapping_add(index as u8)
    }
}
