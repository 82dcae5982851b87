//! Operands and conditions, and which of a rule's attributes they show to be addresses.

use waybill_wire::suggest::resembling;

use super::SyntaxError;
use super::declarations::{Constant, Scope};
use super::lexer::{Cursor, Token};
use crate::bytecode::MAX_LEN;
use crate::tree::{Comparison, Condition, Field, MAX_NAME_LEN, Operand, Statements, Tree, Width, is_name};

/// The deepest nesting of parentheses. All other nesting takes bytecode, and so is bounded by the rule's length.
const MAX_DEPTH: usize = 64;

pub struct Expressions {
    pub scope: Scope,
    /// Operands that are compared or assigned, of which both are addresses if one is.
    pairs: Vec<[Operand; 2]>,
    nodes: usize,
}

impl Expressions {
    pub const fn new(scope: Scope) -> Self {
        Self { scope, pairs: Vec::new(), nodes: 0 }
    }

    /// Counts a node, so that a huge rule is refused before the parser recurses deeply.
    pub fn count_node(&mut self, at: Token<'_>) -> Result<(), SyntaxError> {
        self.nodes += 1;
        if self.nodes >= MAX_LEN { Err(too_long(at.offset)) } else { Ok(()) }
    }

    pub fn condition(&mut self, cursor: &mut Cursor<'_>) -> Result<Condition, SyntaxError> {
        self.any(cursor, 0)
    }

    fn any(&mut self, cursor: &mut Cursor<'_>, depth: usize) -> Result<Condition, SyntaxError> {
        let mut condition = self.all(cursor, depth)?;
        while cursor.skip("or") {
            let mut ahead = cursor.clone();
            let first = ahead.take();
            condition = Condition::Or(Box::new([condition, self.all(cursor, depth)?]));
            let is_alone = ahead.peek().offset == cursor.peek().offset;
            // 0 and 1 may be switches, but `port == 80 or 443` would let everything in.
            if is_alone && self.scope.constant(first).is_ok_and(|it| !matches!(it, Constant::Number(0 | 1))) {
                let mend = format!("repeat the comparison, as in `or packet.dst_port == {}`", first.text);
                return Err(first.error(format!("{} alone says nothing of the packet", first.quoted()), mend));
            }
        }
        Ok(condition)
    }

    fn all(&mut self, cursor: &mut Cursor<'_>, depth: usize) -> Result<Condition, SyntaxError> {
        let mut condition = self.single(cursor, depth)?;
        while cursor.skip("and") {
            condition = Condition::And(Box::new([condition, self.single(cursor, depth)?]));
        }
        Ok(condition)
    }

    fn single(&mut self, cursor: &mut Cursor<'_>, depth: usize) -> Result<Condition, SyntaxError> {
        let first = cursor.take();
        if first.text == "(" {
            if depth == MAX_DEPTH {
                return Err(first.error("there are too many parentheses", format!("nest at most {MAX_DEPTH}")));
            }
            let condition = self.any(cursor, depth + 1)?;
            let mend = "compare with ==, !=, <, <=, >, >= or in, and join with and or or";
            return if cursor.skip(")") { Ok(condition) } else { Err(cursor.unexpected("\")\"", mend)) };
        }
        self.count_node(first)?;
        if first.text == "not" {
            return Ok(Condition::Not(Box::new(self.single(cursor, depth)?)));
        }
        let left = self.operand(first)?;
        let sign = cursor.peek().text;
        if cursor.skip("not") && cursor.peek().text != "in" {
            return Err(cursor.unexpected("\"in\"", "write != for \"is not\""));
        }
        if cursor.skip("in") {
            let within = self.within(left, cursor.take())?;
            return Ok(if sign == "not" { Condition::Not(Box::new(within)) } else { within });
        }
        let sign = if sign == "=" { "==" } else { sign };
        let Some(comparison) = Comparison::ALL.into_iter().find(|comparison| comparison.sign() == sign) else {
            return Ok(Condition::Compare(Comparison::Unequal, left, Operand::Number(0)));
        };
        cursor.take();
        let right = self.matching(&left, cursor.take())?;
        Ok(Condition::Compare(comparison, left, right))
    }

    fn within(&mut self, left: Operand, token: Token<'_>) -> Result<Condition, SyntaxError> {
        let prefix = match self.scope.constant(token)? {
            Constant::Prefix(prefix) => prefix,
            Constant::Address(address) => address.into(),
            Constant::Number(_) => return Err(token.error("this is not a prefix", "write one, as in 10.1.0.0/16")),
        };
        self.pair(&left, &Operand::Address(prefix.addr()), token)?;
        Ok(Condition::In(left, prefix))
    }

    /// An operand that can be compared with `other`, or assigned to it.
    pub fn matching(&mut self, other: &Operand, token: Token<'_>) -> Result<Operand, SyntaxError> {
        let operand = self.operand(token)?;
        self.pair(other, &operand, token).map(|()| operand)
    }

    fn pair(&mut self, one: &Operand, other: &Operand, at: Token<'_>) -> Result<(), SyntaxError> {
        let is_number = |operand: &Operand| match operand {
            Operand::Packet(field) => matches!(self.scope.tree.width(*field), Width::Port | Width::Protocol),
            operand => matches!(operand, Operand::Number(1..)),
        };
        // An attribute of the rule's own may hold either.
        let is_address = |operand: &Operand| {
            matches!(
                operand,
                Operand::Address(_) | Operand::RouterAddress | Operand::Packet(Field::SOURCE | Field::DESTINATION)
            )
        };
        if is_number(one) && is_address(other) || is_address(one) && is_number(other) {
            let (wanted, found) = if is_number(one) { ("a number", "an address") } else { ("an address", "a number") };
            return Err(at.error(format!("{} is {found}", at.quoted()), format!("{wanted} belongs here")));
        }
        self.pairs.push([one.clone(), other.clone()]);
        Ok(())
    }

    pub fn operand(&self, token: Token<'_>) -> Result<Operand, SyntaxError> {
        match token.text.split_once('.') {
            Some(("packet" | "pkt", name)) => self.scope.tree.field(name).map(Operand::Packet).ok_or_else(|| {
                let mend = match resembling(name, self.scope.tree.fields().map(|(_, name)| name)) {
                    Some(likely) => format!("did you mean \"packet.{likely}\"?"),
                    None => {
                        "declare it with `attribute`, or use source, destination, src_port, dst_port, protocol or state"
                            .into()
                    }
                };
                token.error(format!("there is no packet attribute {}", token.quoted()), mend)
            }),
            Some(("router", "address")) => Ok(Operand::RouterAddress),
            Some(("router", name)) if is_name(name) => {
                self.scope.check_router_attribute(token, name).map(|()| Operand::Router(name.into()))
            }
            Some(("router", _)) => Err(token.error(
                format!("{} cannot name a router attribute", token.quoted()),
                format!("use up to {MAX_NAME_LEN} letters, digits, _ and -"),
            )),
            _ => match self.scope.constant(token)? {
                Constant::Number(number) => Ok(Operand::Number(number)),
                Constant::Address(address) => Ok(Operand::Address(address)),
                Constant::Prefix(_) => {
                    Err(token.error(format!("{} is a prefix", token.quoted()), "test for one with `in`"))
                }
            },
        }
    }

    /// Marks as an address each attribute that is compared with or assigned one, directly or through other attributes.
    pub fn into_tree(self, body: Statements) -> Tree {
        let mut tree = Tree { body, ..self.scope.tree };
        let is_address = |tree: &Tree, operand: &Operand| match operand {
            Operand::Packet(field) => tree.width(*field) == Width::Address,
            operand => matches!(operand, Operand::Address(_) | Operand::RouterAddress),
        };
        for _ in 0..tree.attributes.len() {
            for (one, other) in self.pairs.iter().flat_map(|[one, other]| [(one, other), (other, one)]) {
                if let Operand::Packet(field) = one
                    && let Some(own) = field.index().checked_sub(Field::STATE.index())
                {
                    tree.attributes[own].is_address |= is_address(&tree, other);
                }
            }
        }
        tree
    }
}

pub fn too_long(offset: usize) -> SyntaxError {
    SyntaxError::new(
        offset,
        format!("here the rule grows past the limit of {MAX_LEN} bytes of bytecode"),
        "use fewer branches, addresses or names",
    )
}
