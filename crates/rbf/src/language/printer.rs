//! A syntax tree as source, which reads back as the same tree.

use std::collections::BTreeSet;

use crate::attributes::misspelt_built_in;
use crate::tree::{Condition, Operand, STATE, Statement, Statements, Tree};

const INDENT: &str = "    ";

pub fn source(tree: &Tree) -> String {
    let mut text = String::new();
    for attribute in tree.attributes.iter().filter(|attribute| attribute.name != STATE || attribute.is_address) {
        text += &format!("attribute {}{}\n", attribute.name, if attribute.is_address { ": address" } else { "" });
    }
    for name in tree.router_attributes().filter(|name| misspelt_built_in(name).is_some()).collect::<BTreeSet<_>>() {
        text += &format!("attribute router.{name}\n");
    }
    if !text.is_empty() {
        text.push('\n');
    }
    block(tree, &tree.body, 0, &mut text);
    text
}

fn block(tree: &Tree, statements: &Statements, depth: usize, text: &mut String) {
    let margin = INDENT.repeat(depth);
    for mut next in statements {
        *text += &margin;
        loop {
            *text += &format!("{}\n", statement(tree, next));
            let Statement::If(_, then, otherwise) = next else { break };
            block(tree, then, depth + 1, text);
            match &otherwise[..] {
                [] => break,
                [chained @ Statement::If(..)] => (next, _) = (chained, text.push_str(&format!("{margin}else "))),
                _ => {
                    *text += &format!("{margin}else\n");
                    break block(tree, otherwise, depth + 1, text);
                }
            }
        }
    }
}

/// A statement's first line.
pub fn statement(tree: &Tree, statement: &Statement) -> String {
    match statement {
        Statement::Drop => "drop".into(),
        Statement::SendTo(address) => format!("sendto {address}"),
        Statement::Invoke(name) => format!("invoke {name}"),
        Statement::Set(field, value) => format!("packet.{} = {}", tree.name_of(*field), operand(tree, value)),
        Statement::If(test, ..) => format!("if ({})", condition(tree, test)),
    }
}

pub fn condition(tree: &Tree, test: &Condition) -> String {
    let binding = |test: &Condition| match test {
        Condition::Or(_) => 0,
        Condition::And(_) => 1,
        _ => 2,
    };
    let part = |part: &Condition, least: u8| match condition(tree, part) {
        text if binding(part) < least => format!("({text})"),
        text => text,
    };
    match test {
        Condition::Compare(comparison, left, right) => {
            format!("{} {} {}", operand(tree, left), comparison.sign(), operand(tree, right))
        }
        Condition::In(left, prefix) => format!("{} in {prefix}", operand(tree, left)),
        Condition::Not(inner) => format!("not {}", part(inner, 2)),
        Condition::And(both) => format!("{} and {}", part(&both[0], 1), part(&both[1], 2)),
        Condition::Or(both) => format!("{} or {}", part(&both[0], 0), part(&both[1], 1)),
    }
}

fn operand(tree: &Tree, operand: &Operand) -> String {
    match operand {
        Operand::Packet(field) => format!("packet.{}", tree.name_of(*field)),
        Operand::RouterAddress => "router.address".into(),
        Operand::Router(name) => format!("router.{name}"),
        Operand::Number(number) => number.to_string(),
        Operand::Address(address) => address.to_string(),
    }
}
