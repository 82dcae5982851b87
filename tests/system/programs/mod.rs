//! Programs that choose their paths, and learn those of their peers.

mod consent;
mod examples;
mod handles;
mod users;

use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde_json::Value;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::Node;
use crate::shell::PATIENCE;

pub fn cases() -> Vec<Case> {
    let ring = "ring:4 --control sirp --workers 2";
    let cases = [
        case!(handles::each_handle_keeps_its_path_both_ways).in_lab(ring).variant("found"),
        case!(handles::each_handle_keeps_its_path_both_ways).in_lab("ring:4").variant("written"),
        case!(handles::each_handle_keeps_its_path_both_ways).in_lab("ring:4 --rbf icing").variant("with_rules"),
        case!(handles::a_handle_is_renewed_and_never_leaves_its_path_or_the_policy).in_lab(ring),
        case!(users::a_user_has_only_its_own_handles_and_peers)
            .in_lab(ring)
            .needs(&[Need::Root, Need::Program("setpriv")]),
        case!(users::bad_requests_get_errors_and_bounds_hold).in_lab("line:3"),
        case!(consent::all_but_a_yes_in_time_is_a_refusal).in_lab("line:3 --control sirp"),
        case!(examples::the_python_example_takes_each_path).in_lab("config/programs/paths-lab.toml"),
        case!(examples::the_rust_example_follows_the_quickest_path)
            .in_lab("config/programs/paths-lab.toml")
            .needs(&[Need::Program(examples::QUICKEST)]),
        case!(examples::rules_probe_record_and_signal_congestion).in_lab("config/programs/rules-lab.toml"),
    ];
    cases.map(|case| case.needs(&[Need::Program("python3")])).into()
}

/// A connection to a node's socket for programs.
struct Program(BufReader<UnixStream>);

impl Program {
    fn of(node: Node) -> Self {
        let stream = node.inside(|| UnixStream::connect_addr(&SocketAddr::from_abstract_name("waybill-programs")?));
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn ask(&mut self, request: impl std::fmt::Display) -> Value {
        self.0.get_mut().write_all(format!("{request}\n").as_bytes()).unwrap();
        self.read()
    }

    fn read(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }
}

/// The first labels of a list of realms' names.
fn labels(path: &Value) -> String {
    let names = path.as_array().into_iter().flatten().map(|name| name.as_str().unwrap().split('.').next().unwrap());
    names.collect::<Vec<_>>().join(" ")
}
