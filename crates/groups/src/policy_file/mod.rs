//! A group's policy file: one `if CONDITION then ACTION` to a line (RBF §9.3.1).

pub mod fields;
pub mod findings;
#[cfg(test)]
mod tests;
mod words;

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use waybill_settings::error::FileError;
use waybill_settings::read::{self, Comments};
use waybill_settings::source::{Fault, MAX_FILE_LEN};
use waybill_settings::units;
use waybill_wire::police::MAX_NAME_LEN;
use waybill_wire::suggest::suggest;

use self::findings::Finding;
use self::words::{FaultAt, Word, Words};
use crate::policy::{Action, Condition, Field, Limit, LimitLevel, Policy, PolicyEntry};

const MAX_ENTRIES: usize = 16_384;
const MAX_STORED_LEN: usize = 1_000_000;
const MAX_DEPTH: usize = 32;
const MAX_WEIGHT: u16 = 1000;
const FORM: &str = "write each entry on one line, as in: if source_group == web and dst_port == 80 then allow";

pub fn group_name(name: &str) -> Result<String, Fault> {
    let is_text = (1..=MAX_NAME_LEN).contains(&name.len()) && !name.contains(char::is_control) && name.trim() == name;
    is_text.then(|| name.into()).ok_or_else(|| {
        Fault::new(
            "this cannot name a group",
            format!("write 1 to {MAX_NAME_LEN} bytes of text, with no space at either end"),
        )
    })
}

pub fn load(path: &Path) -> Result<Policy, FileError> {
    parse(path, &read(path)?)
}

/// Reads a policy and checks that a daemon may use it. Returns its text and its warnings.
pub fn load_to_store(path: &Path) -> Result<(String, Vec<String>), FileError> {
    let text = read(path)?;
    if text.len() > MAX_STORED_LEN {
        let mend = format!("keep to {MAX_STORED_LEN} bytes, with fewer entries or comments");
        return Err(FileError::new(path, "it is too long for the store", mend));
    }
    let [problems, warnings] = findings::of(&parse(path, &text)?);
    if let Some(Finding { line, message, .. }) = problems.first() {
        let (problem, mend) = message.rsplit_once("; ").unwrap_or((message, "see `waybill police check`"));
        return Err(FileError::new(path, problem, mend).after(&"\n".repeat(line - 1)));
    }
    let warnings = warnings.iter().map(|it| format!("{}:{}: {}", path.display(), it.line, it.message)).collect();
    Ok((text, warnings))
}

fn read(path: &Path) -> Result<String, FileError> {
    read::text(path, MAX_FILE_LEN, Comments::HashOrSlashes).map(|text| String::clone(&text))
}

/// `path` is used only in error messages.
pub fn parse(path: &Path, text: &str) -> Result<Policy, FileError> {
    let (mut entries, mut groups, mut start) = (Vec::new(), HashMap::new(), 0);
    for (content, line) in text.split('\n').zip(1..) {
        let mut read = || {
            let mut parser = Parser { words: Words::of(content)?, groups: &mut groups };
            match parser.words.peek() {
                Some(first) if entries.len() == MAX_ENTRIES => Err((
                    first.at,
                    Fault::new("there are too many entries", format!("keep to the limit of {MAX_ENTRIES}")),
                )),
                first => first.map(|_| parser.entry(line)).transpose(),
            }
        };
        let entry = read()
            .map_err(|(at, Fault(problem, mend))| FileError::new(path, problem, mend).after(&text[..start + at]))?;
        entries.extend(entry);
        start += content.len() + 1;
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_by_key(|(_, number)| *number);
    Ok(Policy { entries, groups: groups.into_iter().map(|(name, _)| name).collect() })
}

struct Parser<'a> {
    words: Words<'a>,
    groups: &'a mut HashMap<String, u128>,
}

impl Parser<'_> {
    fn expect(&mut self, keyword: &str, mend: &str) -> Result<(), FaultAt> {
        self.words.take(keyword).then_some(()).ok_or_else(|| self.words.expected(&format!("`{keyword}`"), mend))
    }

    fn entry(&mut self, line: usize) -> Result<PolicyEntry, FaultAt> {
        self.expect("if", FORM)?;
        let condition = self.condition(0)?;
        self.expect("then", "join tests with `and` or `or`, and end with `then` and an action")?;
        let action = self.action()?;
        self.words
            .peek()
            .map_or(Ok(PolicyEntry { condition, action, line }), |_| Err(self.words.expected("the line's end", FORM)))
    }

    fn condition(&mut self, depth: usize) -> Result<Condition, FaultAt> {
        self.joined("or", Condition::Any, |parser| parser.joined("and", Condition::All, |parser| parser.factor(depth)))
    }

    fn joined(
        &mut self,
        keyword: &str,
        join: fn(Vec<Condition>) -> Condition,
        part: impl Fn(&mut Self) -> Result<Condition, FaultAt>,
    ) -> Result<Condition, FaultAt> {
        let mut parts = vec![part(self)?];
        while self.words.take(keyword) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
    }

    fn factor(&mut self, depth: usize) -> Result<Condition, FaultAt> {
        match self.words.take_if(|word| word.is("not") || word.is("(")) {
            Some(word) if depth == MAX_DEPTH => {
                Err((word.at, Fault::new("the condition is nested too deeply", format!("keep to {MAX_DEPTH} levels"))))
            }
            Some(word) if word.is("not") => Ok(Condition::Not(Box::new(self.factor(depth + 1)?))),
            Some(_) => {
                let inner = self.condition(depth + 1)?;
                self.expect(")", "close each parenthesis").map(|()| inner)
            }
            None => self.test(),
        }
    }

    fn test(&mut self) -> Result<Condition, FaultAt> {
        let name = self.words.value("a field", FORM)?;
        let mut field = fields::named(name.text).map_err(|fault| (name.at, fault))?;
        let is_comparison = |word: &Word<'_>| word.is_operator() && !word.is("(") && !word.is(")");
        let is_bare = !self.words.peek().is_some_and(|word| is_comparison(&word));
        if field == Field::LocallyInitiated && is_bare {
            return Ok(Condition::Within(field, 1..=1));
        }
        // RBF's Table 9.1 has a statistic's period before the comparison, and its example has it after. Both are
        // accepted.
        if is_bare {
            field = self.with_period(field)?;
        }
        let sign = self
            .words
            .take_if(is_comparison)
            .ok_or_else(|| self.words.expected("a comparison", "write == != < <= > or >="))?;
        let is_any = self.words.take("any");
        let (first, last) = if is_any { field.range() } else { self.value(field)? }.into_inner();
        if !is_bare {
            field = self.with_period(field)?;
        }
        let within = |range| Condition::Within(field, range);
        let not = |range| Condition::Not(Box::new(within(range)));
        let is_ordered =
            !is_any && !matches!(field, Field::SourceGroup | Field::SourceAddress | Field::DestinationAddress);
        match sign.text {
            "==" | "=" => Ok(within(first..=last)),
            "!=" | "≠" => Ok(not(first..=last)),
            _ if !is_ordered => Err((sign.at, Fault::new("groups, addresses and ANY have no order", "write == or !="))),
            "<" => Ok(not(first..=u128::MAX)),
            ">" => Ok(not(0..=last)),
            "<=" | "≤" => Ok(within(0..=last)),
            _ => Ok(within(first..=u128::MAX)),
        }
    }

    fn value(&mut self, field: Field) -> Result<std::ops::RangeInclusive<u128>, FaultAt> {
        let is_keyword = |word: Word<'_>| ["then", "and", "or"].iter().any(|keyword| word.is(keyword));
        if self.words.peek().is_some_and(is_keyword) {
            return Err(self.words.expected("a value", "write one, or ANY"));
        } else if field != Field::SourceGroup {
            return self.with_unit("a value", units::is_unit, |text| fields::value(field, text));
        }
        let name = self.words.value("a group", "write its name, or ANY")?;
        group_name(name.text).map_err(|fault| (name.at, fault))?;
        let next = self.groups.len() as u128;
        let number = *self.groups.entry(name.text.into()).or_insert(next);
        Ok(number..=number)
    }

    /// A number may have a space before its unit.
    fn with_unit<T>(
        &mut self,
        what: &str,
        is_unit: impl Fn(&str) -> bool,
        convert: impl FnOnce(&str) -> Result<T, Fault>,
    ) -> Result<T, FaultAt> {
        let word = self.words.value(what, "add one")?;
        let unit = self.words.take_if(|next| word.text.parse::<f64>().is_ok() && is_unit(next.text));
        convert(&[word.text, unit.map_or("", |unit| unit.text)].concat()).map_err(|fault| (word.at, fault))
    }

    fn with_period(&mut self, field: Field) -> Result<Field, FaultAt> {
        let Field::Statistic(count, Duration::ZERO, _) = field else { return Ok(field) };
        self.words.take("per");
        if self.words.peek().is_none_or(|word| word.is_operator() || ["then", "and", "or"].iter().any(|it| word.is(it)))
        {
            return Err(self.words.expected("a period", "write it as in: in_bytes < 1GB day"));
        }
        let period = self.with_unit(
            "a period",
            |word| word.starts_with(char::is_alphabetic) && units::period(word).is_ok(),
            units::period,
        )?;
        Ok(Field::Statistic(count, period, self.level()))
    }

    fn level(&mut self) -> LimitLevel {
        [LimitLevel::Vm, LimitLevel::Group]
            .into_iter()
            .find(|level| self.words.take(level.name()))
            .unwrap_or(LimitLevel::Vm)
    }

    fn action(&mut self) -> Result<Action, FaultAt> {
        if let Some(action) = [Action::Allow, Action::Block].into_iter().find(|action| self.words.take(action.name())) {
            return Ok(action);
        } else if !self.words.take("rate-limit") {
            let mend = suggest(self.words.peek().map_or("", |word| word.text), ["allow", "block", "rate-limit"]);
            return Err(self.words.expected("an action", mend));
        }
        let limit = if self.words.take("absolute") {
            Limit::Absolute(self.with_unit("a rate", units::is_unit, units::rate)?)
        } else if self.words.take("relative") {
            let mend = format!("write a whole number from 1 to {MAX_WEIGHT}");
            let word = self.words.value("a weight", &mend)?;
            let weight = word.text.parse().ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight));
            Limit::Relative(
                weight.ok_or_else(|| (word.at, Fault::new(format!("{:?} is not a weight", word.text), mend)))?,
            )
        } else {
            return Err(self
                .words
                .expected("`absolute` or `relative`", "write it as in: rate-limit absolute 100Mbps vm-level"));
        };
        let level = self.level();
        let stray =
            self.words.peek().map(|word| suggest(word.text, [LimitLevel::Vm, LimitLevel::Group].map(LimitLevel::name)));
        stray.map_or(Ok(Action::Limit(limit, level)), |mend| {
            Err(self.words.expected("a level, or the line's end", mend))
        })
    }
}
