//! Two inspection sites.

use std::net::TcpStream;

use super::network::*;
use crate::case;
use crate::harness::Case;
use crate::shell::{self, wait_until};

const WEB: &str = "allow = [{ from = ['branch'], services = ['tcp/80-89', 'icmp'] }]";

pub fn cases() -> Vec<Case> {
    vec![
        case!(connections_outlast_a_restart_a_failover_and_the_return),
        case!(a_hung_function_fails_its_path),
        case!(a_drain_empties_a_site_or_says_who_is_left),
    ]
}

/// Waits until both directions cross this site, and neither crosses the other.
fn await_only(site: Site, other: Option<Site>, [client, server]: &[TcpStream; 2]) {
    wait_until(&format!("only {} carries traffic", site.0), || {
        let before = (site.judged(), other.map(Site::judged));
        carry(client, server, b"there");
        carry(server, client, b"and back");
        site.judged() >= before.0 + 2 && other.map(Site::judged) == before.1
    });
}

fn connections_outlast_a_restart_a_failover_and_the_return() {
    start(
        &format!("{WEB}\nfunction = [{{ name = 'ids', kind = 'ids', rules = ['config/ids/web.rules'] }}]"),
        TWO_PATHS,
    );
    let [busy, pulls, pushes] = [(0, 80), (0, 81), (1, 82)].map(|(family, port)| connect(AT_OFFICE[family], port));
    let assert_open = || {
        carry(&pulls[0], &pulls[1], &bulk());
        carry(&pushes[1], &pushes[0], &bulk());
    };
    assert_open();
    signal("fw1", "STOP");
    await_only(FW2, None, &busy);
    assert_open();
    // It still has the connections, as they were before the last transfers.
    signal("fw1", "CONT");
    await_only(FW1, Some(FW2), &busy);
    assert_open();
    ["fw1", "fw2"].iter().for_each(|site| signal(site, "KILL"));
    FW1.run();
    assert_open();
}

fn a_hung_function_fails_its_path() {
    let command = "command = ['sh', '-c', 'echo $$ >> programs; exec python3 config/functions/block_word.py secret']";
    start(&format!("[[site.function]]\nname = 'words'\nkind = 'external'\ntimeout_ms = 60000\n{command}"), TWO_PATHS);
    let ends = connect(AT_OFFICE[0], 80);
    wait_until("the path is proved", || shell::succeeds(&BRANCH.exec("waybill trace office --path 1")));
    shell::ok("for pid in $(ip netns pids fw1); do ! grep -qx $pid programs || echo $pid; done > words.pid");
    signal("words", "STOP");
    let trace = shell::run(&BRANCH.exec("waybill trace office --path 1"));
    assert!(trace.status == 1 && trace.stdout.contains("fw1 has a function that is down or hung"), "{}", trace.stdout);
    await_only(FW2, None, &ends);
    signal("words", "CONT");
    await_only(FW1, Some(FW2), &ends);
}

fn a_drain_empties_a_site_or_says_who_is_left() {
    start(WEB, TWO_PATHS);
    let ends = connect(AT_OFFICE[0], 80);
    BRANCH.spawn("ping", "ping -i 0.05 -c 2000 10.4.0.1");
    await_only(FW1, Some(FW2), &ends);
    assert_eq!(FW1.ok("waybill drain --wait 90"), "drained: no traffic crosses this site");
    await_only(FW2, Some(FW1), &ends);
    BRANCH.await_status("is avoided: a site on it is draining");
    // With no other path, it still carries them.
    signal("fw2", "KILL");
    await_only(FW1, None, &ends);
    shell::refused_in_a_line(&FW1.exec("waybill drain --wait 0.1"), &["still crosses", "3 (branch)"]);
    FW1.ok("waybill drain --undo");
    await_log("branch", "is draining any more");
}
