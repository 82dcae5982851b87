//! What the socket for programs keeps from one user, and from a program that misuses it.

use std::io::Write;

use serde_json::{Value, json};

use super::{Program, labels};
use crate::node::{Node, R1, R3};
use crate::shell;

/// Prints the answer to a request, after a Python statement that may change it.
fn as_user(node: Node, user: u32, prelude: &str, request: &Value) -> Value {
    let script = format!(
        "import json, socket, sys\nrequest = json.loads(sys.argv[1])\n{prelude}\nown = socket.socket(socket.AF_UNIX)\n\
         own.connect(\"\\0waybill-programs\")\nown.sendall(json.dumps(request).encode() + b\"\\n\")\n\
         print(own.makefile().readline())"
    );
    let user = format!("setpriv --reuid {user} --regid {user} --clear-groups");
    shell::json(&node.exec(&format!("{user} /usr/bin/python3 -c '{script}' '{request}'")))
}

pub fn a_user_has_only_its_own_handles_and_peers() {
    let opened = as_user(R1, 1001, "", &json!({ "op": "open", "to": "r3", "via": ["r4"] }));
    let (handle, list) = (opened["handle"].as_str().unwrap(), json!({ "op": "handles" }));
    let count = |user| as_user(R1, user, "", &list)["handles"].as_array().unwrap().len();
    assert_eq!([1001, 1002, 0].map(count), [1, 0, 1]);
    let close = json!({ "op": "close", "handle": handle });
    assert!(as_user(R1, 1002, "", &close)["error"].as_str().unwrap().contains("you have no handle"));

    // Root's socket on r3 answers, and the user's own socket asks how that answer came.
    R1.await_reach(handle.parse().unwrap());
    let server = R3.udp_socket(R3.addresses()[0]);
    let port = server.local_addr().unwrap().port();
    let exchange =
        format!("it = socket.socket(type=socket.SOCK_DGRAM)\nit.sendto(b\"?\", (\"{handle}\", {port}))\nit.recv(9)");
    let peer = std::thread::scope(|scope| {
        let echo = scope.spawn(|| {
            let (_, peer) = server.recv_from(&mut [0; 9]).unwrap();
            server.send_to(b"!", peer).map(|_| peer).unwrap()
        });
        let own = as_user(R1, 1001, &exchange, &json!({ "op": "whois", "peer": format!("{handle}:{port}") }));
        assert_eq!(labels(&own["path"]), "r3 r4 r1", "{own}");
        echo.join().unwrap()
    });
    let whois = json!({ "op": "whois", "peer": peer });
    assert_eq!(labels(&as_user(R3, 0, "", &whois)["path"]), "r1 r4 r3");
    assert!(as_user(R3, 1001, "", &whois)["error"].as_str().unwrap().contains("a socket of yours"));

    // The operator's commands are not on this socket.
    assert!(as_user(R1, 1001, "", &json!({ "command": "reload" }))["error"].is_string());
    assert_eq!((as_user(R1, 1001, "", &close)["ok"].clone(), count(1001)), (json!(true), 0));
}

pub fn bad_requests_get_errors_and_bounds_hold() {
    let mut program = Program::of(R1);
    for (request, words) in [
        ("nonsense", ""),
        (r#"{"op": "opne"}"#, "open"),
        (r#"{"op": "open", "to": "r3", "vai": []}"#, "via"),
        (r#"{"op": "open", "to": "r33"}"#, "r3"),
        (r#"{"op": "open", "to": "192.0.2.1"}"#, "no path"),
        (r#"{"op": "open", "to": "r3", "avoid": ["r2"]}"#, "no such path"),
        (r#"{"op": "open", "to": "r3", "attributes": {"a": 1}}"#, "for a rule"),
        (r#"{"op": "close", "handle": "10.77.0.3"}"#, "no handle"),
    ] {
        let answer = program.ask(request);
        assert!(answer["ok"] == false && answer["error"].as_str().unwrap().contains(words), "{request}: {answer}");
    }
    let paths = program.ask(json!({ "op": "paths", "to": "r3" }))["paths"].clone();
    assert_eq!((labels(&paths[0]["path"]), &paths[0]["mtu"]), ("r1 r2 r3".into(), &json!(1388)));

    let handles: Vec<_> = (0..257).map(|_| program.ask(json!({ "op": "open", "to": "10.77.0.3" }))).collect();
    assert!(
        handles[..256].iter().all(|it| it["ok"] == true) && handles[256]["error"].as_str().unwrap().contains("256")
    );
    R1.ping(handles[255]["handle"].as_str().unwrap().parse().unwrap());

    let _ = program.0.get_mut().write_all(&[b' '; 20_000]);
    assert!(program.read()["error"].as_str().unwrap().contains("shorter than"));
    assert_eq!(Program::of(R1).ask(json!({ "op": "handles" }))["handles"].as_array().unwrap().len(), 256);
}
