//! Traffic that moves off a dead path, and routers that watch their neighbours.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, PATIENCE, wait_until};

pub fn cases() -> Vec<Case> {
    let mut cases = vec![case!(a_silent_neighbour_is_no_way_on_until_it_answers).in_lab("line:3")];
    for (variant, options) in
        [("xdp", "--backend xdp"), ("packet", "--backend packet --workers 2"), ("rbf", "--backend packet --rbf icing")]
    {
        cases.push(
            case!(tcp_survives_a_cut_link_and_a_killed_router).variant(variant).in_lab(&format!("ring:6 {options}")),
        );
    }
    cases.into_iter().map(|case| case.needs(&[Need::Program("ip")])).collect()
}

fn dead_paths() -> serde_json::Value {
    R1.status()["troubled_paths"].as_array().unwrap().iter().map(|path| path["path"].clone()).collect()
}

fn tcp_survives_a_cut_link_and_a_killed_router() {
    let listener = R3.inside(|| TcpListener::bind("10.77.0.3:80")).unwrap();
    let mut client = R1.inside(|| TcpStream::connect("10.77.0.3:80")).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    // The fault comes while the bytes are under way.
    let mut transfer = |len: usize, fault: &str| {
        let (mut sent, mut arrived) = (vec![0; len], vec![0; len]);
        random.fill(&mut sent);
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent).unwrap());
            server.read_exact(&mut arrived[..len / 20]).unwrap();
            shell::ok(fault);
            server.read_exact(&mut arrived[len / 20..]).unwrap();
        });
        assert!(sent == arrived);
    };
    for (fault, mend) in [
        ("ip -n r2 link set to-r3 down", "ip -n r2 link set to-r3 up"),
        ("kill -9 $(waybill lab pid r2)", "waybill lab restart r2"),
    ] {
        let before = Node("r5").count("forwarded");
        transfer(20_000_000, fault);
        assert!(
            Node("r5").count("forwarded") > before + 5000
                && dead_paths().as_array().unwrap().contains(&json!(["r2", "r3"]))
        );
        shell::ok(mend);
        wait_until("the short path is back", || {
            transfer(20, "true");
            dead_paths() == json!([])
        });
    }
}

fn a_silent_neighbour_is_no_way_on_until_it_answers() {
    let pid = R3.lab("pid");
    shell::ok(&format!("kill -STOP {pid}"));
    wait_until("r2 misses its neighbour", || R2.port("to-r3")["silent"] == true);
    assert!(R2.ok("waybill status").contains("silent") && R2.lab("log").contains("the neighbour has fallen silent"));
    assert!(R1.ping_error("10.77.0.3").contains("Destination Net Unreachable"));
    shell::ok(&format!("kill -CONT {pid}"));
    R1.await_reach(R3.addresses()[0]);
    assert_eq!((R2.port("to-r3")["silent"].clone(), R3.lab("log").contains("silent")), (json!(false), false));
}
