use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::report::Reporter;
use super::witness::WitnessRouter;
use super::*;
use crate::attributes::Fields;
use crate::language;
use crate::orderings::Orderings;
use crate::tree::{Attribute, Comparison, Condition, Field, Operand, Statement};
use crate::value::Value;

const A: &str = "10.0.0.1";
const B: &str = "10.0.0.2";
const C: &str = "10.0.0.3";

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn tree(text: &str) -> Tree {
    let text = format!("let A = {A}\nlet B = {B}\nlet C = {C}\n{text}");
    language::parse(&text, &[]).unwrap_or_else(|error| panic!("{error:?} in {text}")).0
}

fn example(name: &str) -> Tree {
    let text =
        std::fs::read_to_string(format!("{}/../../config/rules/{name}.rule", env!("CARGO_MANIFEST_DIR"))).unwrap();
    language::parse(&text, &[]).unwrap().0
}

fn analyse(tree: &Tree) -> Analysis {
    Analysis::with_witnesses(tree, &mut Budget::default())
}

/// Each must have a witness.
#[track_caller]
fn harms(text: &str) -> Vec<&'static str> {
    let problems = analyse(&tree(text)).problems;
    assert!(problems.iter().all(|problem| problem.witness.is_some()), "{text}\n{problems:?}");
    problems.iter().map(|problem| problem.harm.name()).collect()
}

#[test]
fn every_example_is_safe_and_wholly_reached() {
    let files: Vec<_> =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../config/rules")).unwrap().collect();
    assert!(files.len() >= 27);
    for file in files {
        let name = file.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        let (tree, mut budget) = (example(&name), Budget::default());
        let analysis = Analysis::of(&tree, &mut budget);
        assert!(analysis.problems.is_empty(), "{name}: {:?}", analysis.problems);
        assert!(Reporter::new(&tree, &[]).unreachable(&analysis).is_empty(), "{name}");
        assert!(budget.spent < MAX_STEPS / 100, "{name} takes {} steps", budget.spent);
    }
}

/// `R_mbox_port_crypto` of the RBF paper's §3.3, with B as the scrubber. Appendix B has every function return.
#[test]
fn the_papers_certifying_rule_loops_if_its_last_function_returns_the_packet() {
    let rule = |before_verifying: &str| {
        format!(
            "
if (packet.dst_port == 80) sendto A
else
  if (packet.state == 0)
    if (router.address != B)
      sendto B
    else
      packet.state = 1
      invoke Scrb_service
  else if (packet.state = 1)
    packet.state = 2
    invoke Certify
  else if (packet.state = 2)
    if (router.address != A)
      sendto A
    else
      {before_verifying}
      invoke VerifyAndDeliver"
        )
    };
    assert_eq!(harms(&rule("")), ["invocation_loop"]);
    let problems = analyse(&tree(&rule(""))).problems;
    assert_eq!(problems[0].actions, [Action::Invoke(Symbol::of("VerifyAndDeliver"))]);
    assert_eq!(harms(&rule("packet.state = 3")), [""; 0]);
}

#[test]
fn each_kind_of_harm_is_found() {
    assert_eq!(harms("if (router.address == A) sendto B\nsendto A"), ["forwarding_loop", "policy_escape"]);
    assert_eq!(harms("if (router.congested > 50) sendto B\nsendto A"), ["forwarding_loop", "policy_escape"]);
    assert_eq!(harms("invoke f"), ["invocation_loop"]);
    assert_eq!(
        harms("if (packet.state == 0)\n packet.state = 1\n invoke f\npacket.state = 0\ninvoke g"),
        ["invocation_loop"]
    );
    assert_eq!(
        harms("if (router.as == 7) packet.state = 1\nif (packet.state == 1) sendto B\nsendto A"),
        ["policy_escape"]
    );
    // It turns only at its waypoints, and one of them starts it again.
    let round = "if (router.address == A) packet.state = 1\nif (router.address == B) packet.state = 0
if (packet.state == 0) sendto A\nsendto B";
    assert_eq!(harms(round), ["forwarding_loop"]);
    // Only a sender who presets the state gets there.
    assert_eq!(harms("if (packet.state == 77) invoke f\nsendto A"), ["invocation_loop"]);
}

#[test]
fn what_routers_do_to_values_is_followed() {
    // Ports read as 0 again in a packet that has none.
    assert_eq!(harms("if (packet.dst_port == 0)\n packet.dst_port = 1\n invoke f"), ["invocation_loop"]);
    assert!(harms("if (packet.protocol == 6 and packet.dst_port == 0)\n packet.dst_port = 1\n invoke f").is_empty());
    // A number cannot hold the largest values that a router's attribute can.
    assert_eq!(harms("if (packet.state != router.x)\n packet.state = router.x\n invoke f"), ["invocation_loop"]);
    assert!(harms("attribute x: address\nif (router.x > packet.x)\n packet.x = router.x\n invoke f").is_empty());
    let swap = "attribute x, y, t\nif (packet.x != packet.y)\n packet.t = packet.x\n packet.x = packet.y\n packet.y = packet.t\n invoke f";
    assert_eq!(harms(swap), ["invocation_loop"]);
    // It ends after three runs, which no look at two runs alone would show.
    let shift = "attribute x, y\nif (packet.x == 0)\n packet.x = packet.y\n packet.y = packet.state\n packet.state = 1\n invoke f";
    assert!(harms(shift).is_empty());
}

#[test]
fn a_new_destination_may_show_another_address_of_the_same_router() {
    assert_eq!(
        harms(
            "if (router.address == A)\n packet.destination = B\n invoke f\nif (router.address == B)\n packet.destination = A\n invoke f"
        ),
        ["invocation_loop"]
    );
    let hiding = "if (packet.state == 0)\n if (router.address != A) sendto A\n packet.state = 1\n packet.destination = C\n invoke f
if (packet.state == 1 and router.address == A) packet.state = 2\nif (packet.state == 2) sendto B\nsendto C";
    let involvement = Involvement::of(&tree(hiding), &[address(A)], &[], &mut Budget::default()).unwrap();
    assert_eq!(involvement.next, [B, C].map(address));
}

#[test]
fn a_witness_reads_as_a_story() {
    let text = format!("if (router.address == {A})\n    sendto {B}\nsendto {A}\ndrop\n");
    let (tree, lines) = language::parse(&text, &[]).unwrap();
    let (analysis, reporter) = (analyse(&tree), Reporter::new(&tree, &lines));
    let story = reporter.problem(&analysis.problems[0]).describe("a.rule");
    for words in [
        "forwarding loop",
        &format!("address={A}: sendto {B} (line 2)"),
        &format!("address={B}: sendto {A} (line 3)"),
        "round again",
    ] {
        assert!(story.contains(words), "{story}");
    }
    assert!(
        reporter.unreachable(&analysis)[0]
            .describe("a.rule")
            .starts_with("a.rule:4: unreachable: no packet reaches `drop`")
    );
}

#[test]
fn contradictions_are_unreachable() {
    let dead = |text: &str| {
        let tree = tree(text);
        Reporter::new(&tree, &[]).unreachable(&analyse(&tree)).into_iter().map(|it| it.message).collect::<Vec<_>>()
    };
    let sendto_b = [format!("no packet reaches `sendto {B}`")];
    assert_eq!(dead("if (packet.dst_port > 9)\n if (packet.dst_port < 10) sendto B\nsendto A"), sendto_b);
    assert_eq!(dead("if (packet.source in 10.0.0.0/8 and packet.source in ::/0) sendto B"), sendto_b);
    assert_eq!(dead("if (router.x < router.y and router.y < router.z and router.z < router.x) sendto B"), sendto_b);
    assert!(dead("if (packet.dst_port > 9 and packet.dst_port < 11) sendto B").is_empty());
}

#[test]
fn a_rule_built_to_blow_up_is_refused() {
    // Each run shuffles ten attributes as the router likes, so they can be in any order.
    let swap = |at: usize| {
        format!(
            "if (router.r > {at})\n packet.state = packet.a{at}\n packet.a{at} = packet.a{0}\n packet.a{0} = packet.state\n",
            at + 1
        )
    };
    let test = |at: usize| format!("packet.a{at} < packet.a{}", at + 1);
    let text = format!(
        "attribute a0, a1, a2, a3, a4, a5, a6, a7, a8, a9\n{}if ({}) sendto B\nsendto A",
        (0..7).map(swap).collect::<String>(),
        (0..9).map(test).collect::<Vec<_>>().join(" or ")
    );
    let mut budget = Budget::default();
    let analysis = Analysis::of(&tree(&text), &mut budget);
    assert_eq!(analysis.problems.last().unwrap().harm, Harm::TooComplex);
    assert!(budget.spent < MAX_STEPS + 1000);
}

#[test]
fn source_rules_are_checked_against_destination_rules() {
    let conflicts = |source: &Tree, destination: &str| incompatibilities(source, &example(destination)).unwrap();
    let (proxy, to_port) = (example("source-waypoint"), tree("packet.dst_port = 81\nsendto A"));
    for destination in ["open", "port-filter", "web-behind-ids", "middlebox-certified", "both-ways"] {
        assert!(conflicts(&proxy, destination).is_empty(), "{destination}");
    }
    for (source, destination) in [(&proxy, "capability"), (&to_port, "port-filter"), (&to_port, "web-behind-ids")] {
        let [problem] = &conflicts(source, destination)[..] else { panic!("{destination}") };
        assert_eq!(problem.witness.as_ref().unwrap().steps.last().unwrap().action, Action::Drop);
    }
}

#[test]
fn a_waypoint_learns_its_sources_and_next_destinations() {
    let of = |tree: &Tree, own: &str| Involvement::of(tree, &[address(own)], &[], &mut Budget::default()).unwrap();
    let outside = |it: &Involvement, allowed: &[&str]| {
        it.source_outside(&allowed.iter().map(|prefix| prefix.parse().unwrap()).collect::<Vec<_>>())
    };
    let [first, second] = ["10.0.9.1", "10.0.8.1"].map(|own| of(&example("path-selection"), own));
    assert_eq!([&first.next[..], &second.next], [[address("10.0.8.1")], [address("10.0.2.1")]]);
    assert!(outside(&first, &["0.0.0.0/0"]).is_some_and(|source| source.is_ipv6()));
    assert_eq!(outside(&first, &["0.0.0.0/1", "128.0.0.0/1", "::/0"]), None);

    let visit =
        " if (router.address != A) sendto A\n packet.source = A\n packet.state = 1\nif (packet.source == A) sendto B";
    let filtered =
        of(&tree(&format!("if (packet.state == 0)\n if (packet.source not in 10.1.0.0/16) drop\n{visit}")), A);
    assert_eq!(outside(&filtered, &["10.0.0.0/8"]), None);
    assert_eq!(outside(&filtered, &["10.1.0.0/17"]), Some(address("10.1.128.0")));
    // Whatever passes the waypoint would leave in its name.
    let laundered = tree("if (router.address == A) packet.source = A\nif (packet.source == A) sendto B");
    assert!(outside(&of(&laundered, A), &["10.0.0.0/8"]).is_some());
}

#[test]
fn functions_are_placed_at_their_routers() {
    let sites = |name| analyse(&example(name)).invocations.into_iter().map(|it| (it.name, it.at)).collect::<Vec<_>>();
    assert_eq!(sites("web-behind-ids"), [("ids".into(), Some(vec![address("10.0.9.1")]))]);
    assert_eq!(sites("caching"), [("cache".into(), None)]);
}

#[test]
fn orders_compose_as_numbers_do() {
    for (one, two) in
        Comparison::ALL.into_iter().flat_map(|one| Comparison::ALL.map(|two| (Orderings::of(one), Orderings::of(two))))
    {
        let triples = (0..27)
            .map(|n| [n / 9, n / 3 % 3, n % 3].map(Value))
            .filter(|[a, b, c]| one.hold(*a, *b) && two.hold(*b, *c));
        for order in [Orderings::LESS, Orderings::EQUAL, Orderings::GREATER] {
            assert_eq!(one.then(two).allows(order), triples.clone().any(|[a, _, c]| order.hold(a, c)));
        }
    }
}

const OWN: Field = Field(Field::STATE.0 + 1);
const NUMBERS: u64 = 3;

/// Rules over few attributes, with few constants, so that every packet at every router can be tried.
fn small_rule() -> impl Strategy<Value = Tree> {
    let place = || prop::sample::select(vec![A, B, C]).prop_map(address);
    let counter = || prop::sample::select(vec![Field::STATE, OWN]);
    let number = move || {
        prop_oneof![
            3 => (0..NUMBERS).prop_map(Operand::Number),
            1 => counter().prop_map(Operand::Packet),
            1 => Just(Operand::Router("r".into()))
        ]
    };
    let located = || {
        prop::sample::select(vec![
            Operand::RouterAddress,
            Operand::RouterAddress,
            Operand::Packet(Field::SOURCE),
            Operand::Packet(Field::DESTINATION),
        ])
    };
    let somewhere = move || prop_oneof![3 => place().prop_map(Operand::Address), 1 => located()];
    let comparison = || prop::sample::select(Comparison::ALL.to_vec());
    let test = prop_oneof![
        4 => (comparison(), counter(), number()).prop_map(|(how, left, right)| Condition::Compare(how, Operand::Packet(left), right)),
        1 => (comparison(), number(), number()).prop_map(|(how, left, right)| Condition::Compare(how, left, right)),
        3 => (comparison(), located(), somewhere()).prop_map(|(how, left, right)| Condition::Compare(how, left, right)),
        1 => located().prop_map(|left| Condition::In(left, "10.0.0.2/31".parse().unwrap())),
    ];
    let condition = prop_oneof![
        4 => test.clone(),
        1 => [test.clone(), test.clone()].prop_map(|both| Condition::And(both.into())),
        1 => [test.clone(), test].prop_map(|both| Condition::Not(Condition::Or(both.into()).into())),
    ];
    let set = prop_oneof![
        4 => (counter(), number()).prop_map(|(field, value)| Statement::Set(field, value)),
        1 => (0..2u8, somewhere()).prop_map(|(field, value)| Statement::Set(Field(field), value)),
    ];
    let action = prop_oneof![
        4 => place().prop_map(Statement::SendTo),
        2 => prop::sample::select(vec!["f", "g"]).prop_map(|name| Statement::Invoke(name.into())),
        1 => Just(Statement::Drop),
    ];
    let plain = (prop::collection::vec(set, 0..3), prop::option::weighted(0.8, action));
    let plain = plain.prop_map(|(sets, action)| sets.into_iter().chain(action).collect::<Vec<_>>());
    let block = plain.clone().prop_recursive(3, 12, 2, move |inner| {
        (condition.clone(), inner.clone(), prop::option::weighted(0.3, plain.clone()), inner).prop_map(
            |(test, then, otherwise, rest)| {
                let first = (!then.is_empty()).then(|| Statement::If(test, then, otherwise.unwrap_or_default()));
                first.into_iter().chain(rest).collect()
            },
        )
    });
    let attributes = ["state", "x"].map(|name| Attribute { name: name.into(), is_address: false });
    let trees = block.prop_map(move |body| Tree { attributes: attributes.to_vec(), body });
    trees.prop_filter("it must fit", |tree| crate::bytecode::encode(tree).is_ok())
}

type Packet = [u128; 4];
const VARIED: [Field; 4] = [Field::SOURCE, Field::DESTINATION, Field::STATE, OWN];

/// Every run of a rule, by the real interpreter.
struct SimulationResult {
    routers: Vec<WitnessRouter>,
    /// For each packet, at each router.
    runs: HashMap<Packet, Vec<(Action, Packet)>>,
    reached: HashSet<usize>,
}

impl SimulationResult {
    fn new(tree: &Tree) -> Self {
        let (places, numbers) = ([A, B, C, "10.0.0.9"].map(|it| Value::from(address(it)).0), 0..=u128::from(NUMBERS));
        let pairs: Vec<_> = places.iter().flat_map(|place| numbers.clone().map(|number| (*place, number))).collect();
        let router = |&(address, r): &(u128, u128)| WitnessRouter {
            address: Value(address),
            attributes: vec![(Symbol::of("r"), Value(r))],
        };
        let (routers, program): (Vec<_>, _) = (pairs.iter().map(router).collect(), Program::new(tree));
        let (mut runs, mut reached) = (HashMap::new(), HashSet::new());
        for packet in pairs.iter().flat_map(|one| pairs.iter().map(|two| [one.0, two.0, one.1, two.1])) {
            let run = |router: &WitnessRouter| {
                let mut fields = Fields::default();
                VARIED.into_iter().zip(packet).for_each(|(field, value)| fields[field] = Value(value));
                let action = program.run_traced(&mut fields, router, |at, _| _ = reached.insert(at));
                (action, VARIED.map(|field| fields[field].0))
            };
            runs.insert(packet, routers.iter().map(run).collect());
        }
        Self { routers, runs, reached }
    }

    /// All that can be done to a packet, in any number of runs that `is_allowed` accepts, by the router's place and the action.
    fn later(&self, packet: Packet, is_allowed: impl Fn(usize, Action) -> bool) -> HashSet<(Action, Packet)> {
        let (mut seen, mut pending) = (HashSet::new(), vec![packet]);
        while let Some(packet) = pending.pop() {
            let runs =
                self.runs[&packet].iter().enumerate().filter(|(router, (action, _))| is_allowed(*router, *action));
            pending.extend(runs.filter(|(_, run)| seen.insert(**run)).map(|(_, (_, next))| *next));
        }
        seen
    }

    fn has_forwarding_loop(&self) -> bool {
        let sent: HashSet<_> = self.runs.values().flatten().filter(|(action, _)| action.target().is_some()).collect();
        let later: HashMap<_, _> =
            sent.into_iter().map(|run| (*run, self.later(run.1, |_, it| it != Action::Drop))).collect();
        later
            .iter()
            .any(|(one, all)| all.iter().any(|two| two.0 != one.0 && later.get(two).is_some_and(|it| it.contains(one))))
    }

    /// The next runs at one router, by places and packets. A new destination may bring up another of its addresses.
    fn reruns(&self, (router, packet): (usize, Packet), keeps_attributes: bool) -> Vec<(usize, Packet)> {
        let ((action, after), before) = (self.runs[&packet][router], &self.routers[router]);
        let is_same = |other: &WitnessRouter| {
            (other.address == before.address || after[1] != packet[1])
                && (other.attributes == before.attributes || !keeps_attributes)
        };
        let routers = (0..self.routers.len())
            .filter(|other| matches!(action, Action::Invoke(_)) && is_same(&self.routers[*other]));
        routers.map(|other| (other, after)).collect()
    }

    fn has_invocation_loop(&self) -> bool {
        let mut going: HashSet<_> =
            self.runs.keys().flat_map(|packet| (0..self.routers.len()).map(|router| (router, *packet))).collect();
        loop {
            let next: HashSet<_> = going.iter().flat_map(|run| self.reruns(*run, true)).collect();
            if next.len() == going.len() {
                return !next.is_empty();
            }
            going = next;
        }
    }

    fn has_policy_escape(&self) -> bool {
        let is_at = |router: usize, target: IpAddr| self.routers[router].address == target.into();
        let runs = self.runs.values().flat_map(|runs| runs.iter().enumerate());
        let sent: HashSet<_> =
            runs.filter_map(|(at, run)| Some((run.0.target().filter(|it| !is_at(at, *it))?, run.1))).collect();
        sent.into_iter().any(|(target, packet)| {
            let (mut pending, mut seen): (Vec<_>, _) =
                ((0..self.routers.len()).map(|router| (router, packet)).collect(), HashSet::new());
            while let Some(run @ (router, packet)) = pending.pop() {
                if !is_at(router, target) && seen.insert(run) {
                    pending.extend(self.reruns(run, false));
                    if self.runs[&packet][router].0.target().is_some_and(|it| it != target) {
                        return true;
                    }
                }
            }
            false
        })
    }
}

#[test]
fn it_misses_nothing_that_a_simulation_finds() {
    let (mut runner, rules) = (TestRunner::new(waybill_testing::seeded(1)), small_rule());
    let cases = std::env::var("WAYBILL_TEST_RULES").map_or(200, |count| count.parse().unwrap());
    let (mut found, mut safe, mut unwitnessed) = (HashMap::new(), 0, 0);
    for _ in 0..cases {
        let tree = rules.new_tree(&mut runner).unwrap().current();
        let (analysis, simulation, source) =
            (analyse(&tree), SimulationResult::new(&tree), language::printer::source(&tree));
        let truths = [
            (Harm::ForwardingLoop, simulation.has_forwarding_loop()),
            (Harm::InvocationLoop, simulation.has_invocation_loop()),
            (Harm::PolicyEscape, simulation.has_policy_escape()),
        ];
        for (harm, is_there) in truths {
            // A witness has been through the interpreter, so it is true even where it needs values that were not tried.
            let problem = analysis.problems.iter().find(|problem| problem.harm == harm);
            assert!(!is_there || problem.is_some(), "{harm:?} was missed in\n{source}");
            *found.entry(harm.name()).or_insert(0) += usize::from(is_there);
            unwitnessed += usize::from(problem.is_some_and(|problem| problem.witness.is_none()));
        }
        assert!(analysis.unreached.iter().all(|at| !simulation.reached.contains(at)), "{source}");
        safe += usize::from(analysis.problems.is_empty() && tree.destinations().len() > 1);

        let own = address(A);
        let involvement = Involvement::of(&tree, &[own], &[], &mut Budget::default()).unwrap();
        for source_address in [B, C, "10.0.0.9"].map(address) {
            let mut sent = simulation.runs.keys().filter(|packet| Value(packet[0]) == source_address.into());
            let arrives = |packet: &Packet| {
                simulation.later(*packet, |_, it| it != Action::Drop).iter().any(|run| run.0 == Action::SendTo(own))
            };
            let others = [B, C, "10.0.0.9"].map(address).into_iter().filter(|it| *it != source_address).map(Into::into);
            assert!(
                involvement.source_outside(&others.collect::<Vec<_>>()).is_some() || !sent.any(arrives),
                "{source}"
            );
        }
        for arrived in simulation.runs.values().flatten().filter(|run| run.0 == Action::SendTo(own)) {
            let here =
                simulation.runs[&arrived.1].iter().zip(&simulation.routers).filter(|(_, it)| it.address == own.into());
            assert!(
                here.filter_map(|(run, _)| run.0.target()).all(|it| it == own || involvement.next.contains(&it)),
                "{source}"
            );
        }
    }
    println!(
        "of {cases} rules, the simulation found {found:?}; {safe} with several destinations are safe; {unwitnessed} problems lack a witness"
    );
    assert!(found.values().all(|count| *count > cases / 100) && safe > cases / 20, "{found:?} {safe}");
    assert!(unwitnessed <= cases / 200, "{unwitnessed}");
}
