//! The firewall's rules, and what a description says of links and networks.

use std::io::{ErrorKind, Read, Write};
use std::net::UdpSocket;

use super::network::*;
use crate::case;
use crate::harness::Case;
use crate::shell::{self, PATIENCE, Scratch, wait_until};

pub fn cases() -> Vec<Case> {
    vec![
        case!(a_reload_keeps_what_is_allowed_and_resets_the_rest),
        case!(a_drop_names_its_rule_and_its_site),
        case!(segments_and_fragments_pass_a_firewall_before_a_narrow_link),
        case!(a_network_with_its_own_path_is_reached_only_by_that),
    ]
}

pub fn offline_cases() -> Vec<Case> {
    vec![case!(a_mistake_about_inspection_is_placed_in_the_description)]
}

fn a_reload_keeps_what_is_allowed_and_resets_the_rest() {
    start("allow = ['tcp/80-84']", ONE_PATH);
    let [client, server] = connect(AT_OFFICE[0], 80);
    let cut = [(0, 81), (0, 82), (1, 83), (1, 84)].map(|(family, port)| connect(AT_OFFICE[family], port));
    describe("allow = [{ from = ['branch'], to = ['office'], services = ['tcp/80', 'tcp/443'] }]", ONE_PATH);
    FW1.ok("waybill reload");
    carry(&server, &client, b"still open");
    assert_eq!(FW1.status()["dropped"]["function_drop"].as_u64(), None);
    for (ends, speaker) in cut.iter().zip([0, 1, 0, 1]) {
        (&ends[speaker]).write_all(b"cut").unwrap();
        assert_eq!(
            ends.each_ref().map(|mut end| end.read(&mut [0]).unwrap_err().kind()),
            [ErrorKind::ConnectionReset; 2]
        );
    }
}

fn a_drop_names_its_rule_and_its_site() {
    start("allow = [{ from = ['branch'] }]\ndeny = [{ name = 'no telnet', services = ['tcp/23'] }]", ONE_PATH);
    BRANCH.ok("ping -c 1 -W 90 10.4.0.1");
    FW1.spawn("capture", "waybill capture --drops");
    await_log("capture", "capturing");
    BRANCH.spawn("telnet", "python3 -c \"import socket; socket.create_connection(('10.4.0.1', 23))\"");
    OFFICE.spawn("ping", "ping -c 90 10.1.0.1");
    ["firewall no telnet branch", "firewall no rule allows it office", "3 (branch)"]
        .iter()
        .for_each(|it| FW1.await_status(it));
    ["function firewall: no telnet", "office > [fw1] > branch"].iter().for_each(|words| await_log("capture", words));
}

fn segments_and_fragments_pass_a_firewall_before_a_narrow_link() {
    start(
        "allow = ['tcp/80', 'udp/53']",
        &format!("{ONE_PATH}[[link]]\nsites = ['fw1', 'office']\nmtu = 1300\nrate = '1Gbit'\n"),
    );
    assert_eq!(FW1.status()["ports"][2]["mtu"], 1300);
    for address in AT_OFFICE {
        let [client, server] = connect(address, 80);
        carry(&server, &client, &bulk());
        carry(&client, &server, &bulk());
        let receiver = OFFICE.inside(|| UdpSocket::bind((address, 53))).unwrap();
        receiver.set_read_timeout(Some(PATIENCE / 900)).unwrap();
        let sender = BRANCH.inside(|| UdpSocket::bind((client.local_addr().unwrap().ip(), 0))).unwrap();
        wait_until("a long datagram arrives", || {
            sender.send_to(&bulk()[..9000], receiver.local_addr().unwrap()).is_ok()
                && receiver.recv(&mut [0; 9999]).is_ok_and(|len| len == 9000)
        });
    }
    assert_eq!(FW1.status()["dropped"]["function_drop"].as_u64(), None);
}

fn a_network_with_its_own_path_is_reached_only_by_that() {
    start(
        "allow = ['tcp/80']",
        &format!("[[path]]\nsites = ['branch', 'office']\n{ONE_PATH}networks = ['10.4.0.2/32']\n"),
    );
    let [client, server] = connect("10.4.0.1", 22);
    carry(&server, &client, b"direct");
    assert_eq!(FW1.judged(), 0);
    let [client, server] = connect("10.4.0.2", 80);
    carry(&server, &client, &bulk());
    assert!(FW1.judged() > 200 && OFFICE.ok("waybill paths").contains("from 10.4.0.2/32 to 10.1.0.1/32"));

    BRANCH.ok(r#"sed -i 's/^path = .*/path = ["office"]/' branch/waybill.toml; waybill reload"#);
    BRANCH.spawn("ping", "ping -c 90 10.4.0.2");
    OFFICE.await_status("dropped as policy, on branch");
    assert!(!std::fs::read_to_string("ping.log").unwrap().contains("bytes from"));
}

fn a_mistake_about_inspection_is_placed_in_the_description() {
    let scratch = Scratch::new();
    let init = |[fw1, fw2, rest]: [&str; 3]| {
        let site =
            |name: &str, n: u8, keys: &str| format!("[[site]]\nname = '{name}'\nendpoint = '192.0.{n}.10'\n{keys}\n");
        let ends = site("branch", 1, "serves = ['10.1.0.0/16']") + &site("office", 4, "serves = ['10.4.0.0/16']");
        scratch.write("s.toml", site("fw1", 2, fw1) + &site("fw2", 3, fw2) + &ends + TWO_PATHS + rest);
        scratch.here("waybill init s.toml")
    };
    let (web, kernel) =
        ("allow = [{ from = ['branch'], services = ['tcp/80'] }]", "function = [{ name = 'k', kind = 'kernel' }]");
    let (direct, denying) =
        ("[[path]]\nsites = ['branch', 'office']\nnetworks", format!("{web}\ndeny = [{{ to = ['10.4.1.0/24'] }}]"));
    for (keys, words) in [
        ([web, "allow = ['tcp/80']", ""], ":20:9: this backup skips the firewall \"fw1\""),
        ([&denying, web, ""], "skips the firewall"),
        ([kernel, "", ""], "skips the kernel function of \"fw1\""),
        (["allow = [{ to = ['fw2'] }]", "", ""], ":4:18: \"fw2\" shares no path"),
        (["deny = ['tcp/23']", "", ""], ":4:8: `deny` makes exceptions"),
        (["function = [{ name = 'm', kind = 'mirror', interface = 'a b' }]", "", ""], ":4:56: "),
        (["", "function = [{ name = 'i', kind = 'ids', rules = ['gone'] }]", ""], ":8:50: cannot read"),
        (["function = [{ name = 'c', kind = 'cache' }]", "", ""], "can only pass or drop"),
        (["", "", "[[link]]\nsites = ['fw1', 'fw2']"], ":22:9: this is no link"),
        (["rate = 'fast'", "", ""], ":4:8: "),
        (["", "", "networks = ['10.9.0.0/24']"], "neither end of this path serves"),
        (
            ["", "", &format!("networks = ['10.4.1.0/24']\n{direct} = ['10.1.1.0/24']")],
            "between 10.1.1.0/24 and 10.4.1.0/24",
        ),
    ] {
        shell::refused_in_a_line(&init(keys), &["s.toml", words]);
    }
    shell::ok(&init([web, &denying.replace("'branch'", "'10.1.2.0/24'"), ""]));
}
