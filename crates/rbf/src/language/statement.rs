//! Statements, and the blocks that indentation makes of them.

use std::cmp::Ordering;

use waybill_wire::suggest::resembling;

use super::SyntaxError;
use super::declarations::{Constant, STATEMENTS, Scope};
use super::expression::{Expressions, too_long};
use super::lexer::{Cursor, Indent, Line, Token};
use crate::bytecode::{self, TooLong};
use crate::tree::{Field, MAX_NAME_LEN, Operand, Statement, Statements, Tree, is_name};
use crate::value::Value;

/// Also gives the offset of each statement.
pub fn parse<'a>(
    scope: Scope,
    lines: &'a [Line<'a>],
    overrides: &[(String, Constant)],
) -> Result<(Tree, Vec<usize>), SyntaxError> {
    let mut parser = Parser { lines, expressions: Expressions::new(scope), starts: Vec::new() };
    let body = lines.first().map_or(Ok(Statements::new()), |first| parser.block(first.indent))?;
    if let Some(line) = parser.lines.first() {
        return Err(misaligned(line));
    }
    parser.expressions.scope.check_overrides_are_used(overrides)?;
    let tree = parser.expressions.into_tree(body);
    match bytecode::encode(&tree) {
        Ok(_) => Ok((tree, parser.starts)),
        Err(TooLong { statement }) => Err(too_long(parser.starts.get(statement).copied().unwrap_or(0))),
    }
}

struct Parser<'a> {
    /// The lines that remain to be parsed.
    lines: &'a [Line<'a>],
    expressions: Expressions,
    /// The offset of each statement, in the order of the text.
    starts: Vec<usize>,
}

impl<'a> Parser<'a> {
    /// The next line, and how its indentation compares.
    fn next_line(&self, indent: Indent) -> Result<Option<(&'a Line<'a>, Ordering)>, SyntaxError> {
        self.lines.first().map(|line| Ok((line, line.depth_against(indent)?))).transpose()
    }

    fn begin(&mut self, line: &'a Line<'a>) -> Cursor<'a> {
        self.lines = &self.lines[1..];
        Cursor::new(line)
    }

    fn block(&mut self, indent: Indent) -> Result<Statements, SyntaxError> {
        let mut block = Statements::new();
        while let Some((line, depth @ (Ordering::Equal | Ordering::Greater))) = self.next_line(indent)? {
            if depth == Ordering::Greater {
                return Err(misaligned(line));
            }
            let mut cursor = self.begin(line);
            while !cursor.is_finished() {
                let statement = self.statement(&mut cursor, indent, true)?;
                let is_over = cursor.peek().text.is_empty();
                // A reader could not tell whether more on this line is inside the `if`.
                if !is_over && (matches!(statement, Statement::If(..)) || cursor.peek().text != ";") {
                    return Err(cursor.unexpected("the end of the line", "give each action a line of its own"));
                }
                block.push(statement);
            }
        }
        Ok(block)
    }

    /// `owns_else` says that an `else` at `indent` on a later line would be this statement's.
    fn statement(
        &mut self,
        cursor: &mut Cursor<'a>,
        indent: Indent,
        owns_else: bool,
    ) -> Result<Statement, SyntaxError> {
        let first = cursor.take();
        self.starts.push(first.offset);
        self.expressions.count_node(first)?;
        match first.text {
            "if" => self.conditional(cursor, indent, owns_else),
            "drop" => Ok(Statement::Drop),
            "sendto" => self.send_to(cursor.take()),
            "invoke" if is_name(cursor.peek().text) => Ok(Statement::Invoke(cursor.take().text.into())),
            "invoke" => {
                Err(cursor
                    .unexpected("a function's name", format!("use up to {MAX_NAME_LEN} letters, digits, _ and -")))
            }
            "else" => Err(first.error("this `else` has no `if`", "indent it as far as its `if`")),
            _ if cursor.peek().text == "=" || first.text.contains('.') => self.assignment(first, cursor),
            text => {
                let mend = match resembling(text, STATEMENTS) {
                    Some(likely) if likely != text => format!("did you mean {likely:?}?"),
                    _ if text == ":" => "remove it".into(),
                    _ => "write if, sendto, invoke, drop, or packet.NAME = VALUE".into(),
                };
                Err(first.error(format!("{} does not start a statement", first.quoted()), mend))
            }
        }
    }

    fn conditional(
        &mut self,
        cursor: &mut Cursor<'a>,
        indent: Indent,
        owns_else: bool,
    ) -> Result<Statement, SyntaxError> {
        let condition = self.expressions.condition(cursor)?;
        let then = self.branch(cursor, indent, false)?;
        let is_finished = cursor.is_finished();
        if owns_else
            && is_finished
            && let Some((line, Ordering::Equal)) = self.next_line(indent)?
            && line.tokens[0].text == "else"
        {
            *cursor = self.begin(line);
        }
        let otherwise = if cursor.skip("else") { self.branch(cursor, indent, owns_else)? } else { Statements::new() };
        cursor.is_finished();
        Ok(Statement::If(condition, then, otherwise))
    }

    /// One statement on this line, or else the block below it.
    fn branch(&mut self, cursor: &mut Cursor<'a>, indent: Indent, owns_else: bool) -> Result<Statements, SyntaxError> {
        if !cursor.peek().text.is_empty() {
            return Ok(vec![self.statement(cursor, indent, owns_else)?]);
        }
        match self.next_line(indent)? {
            Some((line, Ordering::Greater)) => self.block(line.indent),
            next => Err(next
                .map_or(cursor.peek(), |(line, _)| line.tokens[0])
                .error("an `if` or `else` has no action", "indent its actions below it, or put one on the same line")),
        }
    }

    fn send_to(&self, token: Token<'_>) -> Result<Statement, SyntaxError> {
        let is_attribute = matches!(token.text.split_once('.'), Some(("packet" | "pkt" | "router", _)));
        match if is_attribute { None } else { Some(self.expressions.scope.constant(token)?) } {
            Some(Constant::Address(address)) => Ok(Statement::SendTo(address)),
            _ => Err(token.error(
                format!("{} is not a fixed address", token.quoted()),
                "a rule names each of its destinations, as in `sendto 10.0.2.1`",
            )),
        }
    }

    fn assignment(&mut self, target: Token<'_>, cursor: &mut Cursor<'_>) -> Result<Statement, SyntaxError> {
        let field = match self.expressions.operand(target)? {
            Operand::Packet(field) if field != Field::PROTOCOL => field,
            _ => {
                let mend = "a rule sets only a packet's addresses, ports, state and own attributes";
                return Err(target.error(format!("{} cannot be changed", target.quoted()), mend));
            }
        };
        if !cursor.skip("=") {
            return Err(cursor.unexpected("\"=\"", "set an attribute as in `packet.state = 1`"));
        }
        let (token, max) = (cursor.take(), self.expressions.scope.tree.width(field).max());
        match self.expressions.matching(&Operand::Packet(field), token)? {
            Operand::Number(number) if Value::from(number) > max => {
                Err(token.error(format!("{} cannot hold {number}", target.text), format!("use a number up to {max}")))
            }
            operand => Ok(Statement::Set(field, operand)),
        }
    }
}

fn misaligned(line: &Line<'_>) -> SyntaxError {
    line.tokens[0].error("this line's indentation matches no block above it", "line it up with the block that it is in")
}
