//! Bytecode to a syntax tree. This is the only validation of bytecode: any tree that it returns is safe to run.

use std::net::IpAddr;

use ipnet::IpNet;
use waybill_wire::Malformed;
use waybill_wire::reader::Reader;

use super::{MAX_ENTRIES, MAX_LEN, STATE_IS_ADDRESS, entry, opcode, operand};
use crate::tree::{Attribute, Comparison, Condition, Field, MAX_FIELDS, Operand, Statement, Statements, Tree, is_name};

enum StackItem<'a> {
    Value(Operand),
    Function(&'a str),
    /// Instructions name an attribute by its field.
    Declaration,
}

pub fn decode(bytes: &[u8]) -> Result<Tree, Malformed> {
    let mut reader = Reader(Some(bytes).filter(|bytes| bytes.len() <= MAX_LEN).ok_or(Malformed)?);
    let (first, mut tree) = (reader.byte()?, Tree::default());
    tree.attributes[0].is_address = first & STATE_IS_ADDRESS != 0;
    let count = Some(usize::from(first & !STATE_IS_ADDRESS)).filter(|count| *count <= MAX_ENTRIES).ok_or(Malformed)?;
    let table = (0..count).map(|_| read_entry(&mut reader, &mut tree)).collect::<Result<_, _>>()?;
    tree.body = Decoder { table, fields: tree.fields().count() }.block(reader)?;
    Ok(tree)
}

fn read_entry<'a>(reader: &mut Reader<'a>, tree: &mut Tree) -> Result<StackItem<'a>, Malformed> {
    let value = match reader.byte()? {
        len @ 1..=8 => Operand::Number(reader.number(len.into())?),
        entry::IPV4 => Operand::Address(reader.array::<4>()?.into()),
        entry::IPV6 => match IpAddr::from(reader.array::<16>()?) {
            mapped if mapped.to_canonical() != mapped => return Err(Malformed),
            address => Operand::Address(address),
        },
        kind => {
            let len = reader.byte()?.into();
            let name = str::from_utf8(reader.bytes(len)?).ok().filter(|name| is_name(name)).ok_or(Malformed)?;
            match kind {
                entry::ROUTER_ATTRIBUTE if name != "address" => Operand::Router(name.into()),
                entry::FUNCTION => return Ok(StackItem::Function(name)),
                entry::NUMBER_ATTRIBUTE | entry::ADDRESS_ATTRIBUTE
                    if tree.field(name).is_none() && tree.fields().count() < MAX_FIELDS =>
                {
                    tree.attributes.push(Attribute { name: name.into(), is_address: kind == entry::ADDRESS_ATTRIBUTE });
                    return Ok(StackItem::Declaration);
                }
                _ => return Err(Malformed),
            }
        }
    };
    Ok(StackItem::Value(value))
}

struct Decoder<'a> {
    table: Vec<StackItem<'a>>,
    fields: usize,
}

impl Decoder<'_> {
    fn block(&self, mut reader: Reader<'_>) -> Result<Statements, Malformed> {
        let mut block = Statements::new();
        while let Ok(code) = reader.byte() {
            block.push(self.statement(code, &mut reader)?);
        }
        Ok(block)
    }

    fn statement(&self, code: u8, reader: &mut Reader<'_>) -> Result<Statement, Malformed> {
        Ok(match code {
            opcode::DROP => Statement::Drop,
            opcode::SEND_TO => Statement::SendTo(self.address(reader)?),
            opcode::INVOKE => match self.entry(reader.byte()?) {
                Some(StackItem::Function(name)) => Statement::Invoke((*name).into()),
                _ => return Err(Malformed),
            },
            opcode::SET => match self.operand(reader)? {
                Operand::Packet(field) if field != Field::PROTOCOL => Statement::Set(field, self.operand(reader)?),
                _ => return Err(Malformed),
            },
            code => {
                let (condition, then) = (self.condition(code, reader)?, self.skippable(reader)?);
                let has_else = reader.0.first() == Some(&opcode::ELSE) && reader.byte().is_ok();
                Statement::If(condition, then, if has_else { self.skippable(reader)? } else { Statements::new() })
            }
        })
    }

    fn skippable(&self, reader: &mut Reader<'_>) -> Result<Statements, Malformed> {
        let len = Some(reader.byte()?).filter(|len| *len > 0).ok_or(Malformed)?;
        self.block(Reader(reader.bytes(len.into())?))
    }

    fn condition(&self, code: u8, reader: &mut Reader<'_>) -> Result<Condition, Malformed> {
        let mut part = || self.condition(reader.byte()?, reader);
        Ok(match code {
            opcode::NOT => Condition::Not(Box::new(part()?)),
            opcode::AND => Condition::And(Box::new([part()?, part()?])),
            opcode::OR => Condition::Or(Box::new([part()?, part()?])),
            opcode::IN => {
                let (left, prefix) = (self.operand(reader)?, IpNet::new(self.address(reader)?, reader.byte()?));
                let is_plain = |prefix: &IpNet| {
                    *prefix == prefix.trunc() && prefix.broadcast().to_canonical() == prefix.broadcast()
                };
                Condition::In(left, prefix.ok().filter(is_plain).ok_or(Malformed)?)
            }
            code => {
                let comparison = Comparison::ALL.get(usize::from(code.wrapping_sub(opcode::FIRST_COMPARISON)));
                Condition::Compare(*comparison.ok_or(Malformed)?, self.operand(reader)?, self.operand(reader)?)
            }
        })
    }

    fn address(&self, reader: &mut Reader<'_>) -> Result<IpAddr, Malformed> {
        if let Operand::Address(address) = self.operand(reader)? { Ok(address) } else { Err(Malformed) }
    }

    fn operand(&self, reader: &mut Reader<'_>) -> Result<Operand, Malformed> {
        match reader.byte()? {
            field if usize::from(field) < self.fields => Ok(Operand::Packet(Field(field))),
            operand::ROUTER_ADDRESS => Ok(Operand::RouterAddress),
            small @ operand::FIRST_SMALL_NUMBER.. => Ok(Operand::Number((small - operand::FIRST_SMALL_NUMBER).into())),
            other => match self.entry(other) {
                Some(StackItem::Value(value)) => Ok(value.clone()),
                _ => Err(Malformed),
            },
        }
    }

    fn entry(&self, operand: u8) -> Option<&StackItem<'_>> {
        self.table.get(usize::from(operand.checked_sub(operand::FIRST_ENTRY)?))
    }
}
