//! Consent that an outside program decides.

use std::os::unix::net::UnixListener;

use crate::node::{R1, R2, R3};
use crate::shell::{self, wait_until};

pub fn all_but_a_yes_in_time_is_a_refusal() {
    let (socket, paid) = (R2.file("consent.socket"), R2.file("paid"));
    let set_timeout = |ms: u32| {
        let keys = format!("[routing]\nconsent_socket = \"consent.socket\"\nconsent_timeout_ms = {ms}\n");
        let is_other = |line: &&str| !line.starts_with("consent_");
        R2.reload(|text| text.split_inclusive('\n').filter(is_other).collect::<String>().replace("[routing]\n", &keys));
    };
    let is_refused = |reason: &str| {
        let lookup = R1.getpath("r3");
        let refusal = &lookup["refusals"][0];
        lookup["ok"] == false && refusal["name"] == "r2.lab" && refusal["reason"] == reason
    };
    set_timeout(50);
    wait_until("r2 refuses with no program", || is_refused("undecided"));
    R2.await_log("consent is refused");

    let silent = UnixListener::bind(&socket).unwrap();
    wait_until("r2 refuses with a silent program", || is_refused("undecided"));
    assert!(!R1.pings(R3));
    drop(silent);

    set_timeout(1000);
    std::fs::write(&paid, "r4.lab\n").unwrap();
    std::fs::remove_file(&socket).unwrap();
    shell::ok(&format!("config/programs/consent.py {socket} {paid} > /dev/null 2>&1 &"));
    wait_until("it listens", || std::fs::exists(&socket).unwrap());
    wait_until("the program says no", || is_refused("policy"));
    assert!(!R1.pings(R3));
    std::fs::write(&paid, "r1.lab\n").unwrap();
    R1.await_reach(R3.addresses()[0]);
    let mut expires = None;
    wait_until("it has consent", || {
        expires = R1.getpath("r3")["paths"][0]["expires"].as_u64();
        expires.is_some()
    });
    assert!(expires.unwrap() <= waybill_linux::clock::now().seconds() + 61, "the program allows 60 s");
}
