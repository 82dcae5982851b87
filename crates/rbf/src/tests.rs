//! The compiler and the interpreter against a plain evaluator, on random rules and on random bytes.

use std::net::IpAddr;

use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::attributes::{Fields, Packing};
use super::bytecode::{MAX_LEN, decode, encode};
use super::language::{self, printer};
use super::program::{Action, Program, RouterView};
use super::tree::{Attribute, Comparison, Condition, Field, Operand, Statement, Statements, Tree};
use super::value::{Symbol, Value};

const ADDRESSES: [&str; 6] = ["10.0.0.1", "10.0.0.255", "10.0.1.0", "255.255.255.255", "fd00::1", "fd01::"];
const PREFIXES: [&str; 6] = ["10.0.0.0/24", "0.0.0.0/0", "10.0.1.0/32", "::/0", "fd00::/16", "fd00::1/128"];
const NUMBERS: [u64; 10] = [0, 1, 2, 127, 128, 255, 256, 65_535, 65_536, u64::MAX];
const COUNT: Field = Field(6);
const PLACE: Field = Field(7);

fn address() -> impl Strategy<Value = IpAddr> {
    select(&ADDRESSES).prop_map(|text| text.parse().unwrap())
}

fn address_operand() -> impl Strategy<Value = Operand> {
    let fields = select(&[Field::SOURCE, Field::DESTINATION, PLACE]).prop_map(Operand::Packet);
    prop_oneof![fields, Just(Operand::RouterAddress), address().prop_map(Operand::Address)]
}

fn number_operand() -> impl Strategy<Value = Operand> {
    prop_oneof![
        select(&[Field::SRC_PORT, Field::DST_PORT, Field::PROTOCOL, Field::STATE, COUNT]).prop_map(Operand::Packet),
        select(&["load", "lacking"]).prop_map(|name| Operand::Router(name.into())),
        select(&NUMBERS).prop_map(Operand::Number),
    ]
}

fn condition() -> impl Strategy<Value = Condition> {
    let operands = prop_oneof![(address_operand(), address_operand()), (number_operand(), number_operand())];
    let leaf = prop_oneof![
        3 => (select(&Comparison::ALL), operands).prop_map(|(sign, (a, b))| Condition::Compare(sign, a, b)),
        1 => (address_operand(), select(&PREFIXES)).prop_map(|(it, prefix)| Condition::In(it, prefix.parse().unwrap())),
    ];
    leaf.prop_recursive(3, 6, 2, |inner| {
        prop_oneof![
            inner.clone().prop_map(|it| Condition::Not(Box::new(it))),
            [inner.clone(), inner.clone()].prop_map(|both| Condition::And(Box::new(both))),
            [inner.clone(), inner].prop_map(|both| Condition::Or(Box::new(both))),
        ]
    })
}

fn statement() -> impl Strategy<Value = Statement> {
    let fits =
        |(field, value): &(Field, Operand)| *field != Field::DST_PORT || !matches!(value, Operand::Number(0x1_0000..));
    let assignment = prop_oneof![
        (select(&[Field::SOURCE, Field::DESTINATION, PLACE]), address_operand()),
        (select(&[Field::DST_PORT, Field::STATE, COUNT]), number_operand()).prop_filter("too large", fits),
    ];
    let leaf = prop_oneof![
        1 => Just(Statement::Drop),
        2 => address().prop_map(Statement::SendTo),
        1 => select(&["ids", "a-b"]).prop_map(|name| Statement::Invoke(name.into())),
        8 => assignment.prop_map(|(field, value)| Statement::Set(field, value)),
    ];
    leaf.prop_recursive(4, 16, 3, |inner| {
        (condition(), vec(inner.clone(), 1..3), vec(inner, 0..3))
            .prop_map(|(test, then, otherwise)| Statement::If(test, then, otherwise))
    })
}

/// One that fits, with its bytecode.
fn rule() -> impl Strategy<Value = (Tree, Vec<u8>)> {
    vec(statement(), 0..6).prop_filter_map("too long", |body| {
        let mut tree = Tree { body, ..Tree::default() };
        let own = [("count", false), ("place", true)];
        tree.attributes.extend(own.map(|(name, is_address)| Attribute { name: name.into(), is_address }));
        encode(&tree).ok().map(|bytes| (tree, bytes))
    })
}

#[derive(Debug)]
struct Router {
    address: Value,
    load: Value,
}

impl RouterView for Router {
    fn address(&self) -> Value {
        self.address
    }

    fn attribute(&self, name: Symbol) -> Value {
        if name == Symbol::of("load") { self.load } else { Value::ZERO }
    }
}

fn situation() -> impl Strategy<Value = (Fields, Router)> {
    let number = || select(&NUMBERS).prop_map(Value::from);
    ([(); 4].map(|()| address().prop_map(Value::from)), [(); 6].map(|()| number())).prop_map(|(addresses, numbers)| {
        let mut fields = Fields::default();
        [fields[Field::SOURCE], fields[Field::DESTINATION], fields[PLACE], _] = addresses;
        [fields[Field::STATE], fields[COUNT], ..] = numbers;
        for (field, mask) in [(Field::SRC_PORT, 0xffff), (Field::DST_PORT, 0xffff), (Field::PROTOCOL, 0xff)] {
            fields[field] = Value(numbers[field.index()].0 & mask);
        }
        (fields, Router { address: addresses[3], load: numbers[5] })
    })
}

/// What the manual says that a rule does.
struct Evaluator<'a> {
    tree: &'a Tree,
    fields: Fields,
    router: &'a Router,
}

impl Evaluator<'_> {
    fn value(&self, operand: &Operand) -> Value {
        match operand {
            Operand::Packet(field) => self.fields[*field],
            Operand::RouterAddress => self.router.address,
            Operand::Router(name) => self.router.attribute(Symbol::of(name)),
            Operand::Number(number) => (*number).into(),
            Operand::Address(address) => (*address).into(),
        }
    }

    fn holds(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Compare(comparison, left, right) => {
                let test = [Value::eq, Value::ne, Value::lt, Value::le, Value::gt, Value::ge][*comparison as usize];
                test(&self.value(left), &self.value(right))
            }
            Condition::In(left, prefix) => match (self.value(left), prefix) {
                (Value::ZERO, IpNet::V4(prefix)) => prefix.addr().is_unspecified(),
                (value, prefix) => prefix.contains(&value.address()),
            },
            Condition::Not(inner) => !self.holds(inner),
            Condition::And(both) => both.iter().all(|part| self.holds(part)),
            Condition::Or(both) => both.iter().any(|part| self.holds(part)),
        }
    }

    fn run(&mut self, block: &Statements) -> Option<Action> {
        block.iter().find_map(|statement| match statement {
            Statement::Drop => Some(Action::Drop),
            Statement::Invoke(name) => Some(Action::Invoke(Symbol::of(name))),
            Statement::SendTo(address) => {
                self.fields[Field::DESTINATION] = (*address).into();
                Some(Action::SendTo(self.fields[Field::DESTINATION].address()))
            }
            Statement::Set(field, value) => {
                self.fields[*field] = self.value(value).min(self.tree.width(*field).max());
                None
            }
            Statement::If(test, then, otherwise) => self.run(if self.holds(test) { then } else { otherwise }),
        })
    }
}

fn assert_runs_as_written(tree: &Tree, (fields, router): &(Fields, Router)) {
    let mut evaluator = Evaluator { tree, fields: fields.clone(), router };
    let (expected, mut fields, mut places) = (evaluator.run(&tree.body), fields.clone(), Vec::new());
    let action = Program::new(tree).run_traced(&mut fields, router, |at, _| places.push(at));
    assert_eq!((action, fields), (expected.unwrap_or(Action::Drop), evaluator.fields), "{}", printer::source(tree));
    assert!(places.is_sorted_by(|earlier, later| earlier < later));
}

proptest! {
    #![proptest_config(waybill_testing::seeded(1500))]

    #[test]
    fn the_interpreter_agrees_with_a_plain_evaluator((_, bytes) in rule(), situations in vec(situation(), 8)) {
        let tree = decode(&bytes).unwrap();
        situations.iter().for_each(|situation| assert_runs_as_written(&tree, situation));
    }

    #[test]
    fn bytecode_and_source_both_read_back_as_the_same_rule((tree, bytes) in rule()) {
        prop_assert!(bytes.len() <= MAX_LEN);
        prop_assert_eq!(decode(&bytes), Ok(tree.clone()));
        prop_assert_eq!(language::parse(&printer::source(&tree), &[]).map(|(tree, _)| tree), Ok(tree));
    }

    #[test]
    fn damaged_bytecode_is_refused_or_runs_as_it_reads(
        (_, bytes) in rule(),
        changes in vec(any::<(Index, u8)>(), 16),
        situation in situation(),
    ) {
        for (place, byte) in changes {
            let (mut changed, at) = (bytes.clone(), place.index(bytes.len()));
            changed[at] = byte;
            for tree in [&changed[..], &bytes[..at], &bytes[at..]].into_iter().flat_map(decode) {
                assert_runs_as_written(&tree, &situation);
            }
        }
    }

    #[test]
    fn attributes_come_out_of_the_header_as_they_went_in((tree, _) in rule(), (fields, _) in situation()) {
        let (packing, mut read) = (Packing::of(&tree), fields.clone());
        let mut bytes = vec![0; packing.byte_len()];
        packing.write(&fields, &mut bytes);
        [Field::STATE, COUNT, PLACE].into_iter().for_each(|field| read[field] = Value(7));
        packing.read(&bytes, &mut read);
        prop_assert_eq!((bytes.len(), read), (32, fields));
    }
}

#[test]
fn the_deepest_and_the_longest_bytecode_run() {
    let (always, situation) = ([0x10, 0x80, 0x80], (Fields::default(), Router { address: Value(1), load: Value(1) }));
    let negations = [&[0][..], &[0x17; 250], &always, &[1, 0x01]].concat();
    let nested = (0..63).fold(vec![0x01], |inner, _| [&always[..], &[inner.len() as u8], &inner].concat());
    for bytes in [negations, [&[0][..], &nested].concat(), [&[0][..], &[0x01; 255]].concat()] {
        assert_runs_as_written(&decode(&bytes).unwrap(), &situation);
    }
    assert!(decode(&[&[0][..], &[0x01; 256]].concat()).is_err());
}
