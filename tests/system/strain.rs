//! The daemon goes on forwarding, and answering, when something around it is stuck, full or very large.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use waybill_linux::ethtool::{self, Card};
use waybill_linux::netlink::Netlink;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{Node, R1, R2, R3};
use crate::shell::{self, wait_until};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(a_log_that_nobody_reads_stops_no_packet).in_lab("line:3"),
        case!(a_function_ends_with_all_its_children).in_lab("line:2"),
        case!(the_limit_on_open_files_is_raised_and_named).in_lab("line:2").needs(&[Need::Program("prlimit")]),
        case!(status_answers_while_a_reload_waits_for_its_file).in_lab("line:2"),
        case!(a_reload_writes_only_the_routes_that_differ).in_lab("line:2").needs(&[Need::Program("strace")]),
        case!(routes_follow_the_kernels_change_by_change).in_lab("line:3 --rbf ip"),
        case!(the_most_guests_are_served_again_after_kill_9)
            .in_lab("line:2")
            .needs(&[Need::Root, Need::Program("nft")]),
        case!(a_driver_is_asked_as_ethtool_would).in_lab("line:2 --workers 4"),
        case!(each_mode_of_xdp_can_be_asked_for).in_lab("line:2 --backend xdp"),
    ];
    cases.into_iter().map(|case| case.needs(&[Need::Program("ip")])).collect()
}

/// Starts a stopped node's daemon by hand, after `prefix`.
fn start(node: Node, prefix: &str, log: &str) {
    let (config, pid) = (node.lab("config"), node.file("pid"));
    node.ok(&format!("sh -c '{prefix} waybill run --config {config} 2>> {log} > /dev/null & echo $! > {pid}'"));
    wait_until("it answers", || shell::succeeds(&node.exec("waybill status")));
}

fn a_log_that_nobody_reads_stops_no_packet() {
    R2.stop();
    shell::ok("mkfifo log");
    let mut pipe = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("log").unwrap();
    while pipe.write(b"\n").is_ok() {}
    start(R2, "", "log");
    R1.await_reach(R3.addresses()[0]);
    // A worker logs this.
    R3.stop();
    wait_until("it finds its neighbour silent", || R2.port("to-r3")["silent"] == true);
    R1.ping(R2.addresses()[0]);
    let mut text = String::new();
    wait_until("the lines come once they are read", || {
        let _ = pipe.read_to_string(&mut text);
        text.contains("INFO ready") && text.contains("WARN port \"to-r3\"")
    });
}

fn a_function_ends_with_all_its_children() {
    let script = "echo spoke; $(cat prefix) sleep 777 & echo $! >> children; wait";
    let function = format!("\n[[function]]\nname = 'f'\nkind = 'external'\ncommand = ['sh', '-c', '{script}']\n");
    let file = R1.file("children");
    let children = || std::fs::read_to_string(&file).unwrap_or_default().lines().map(String::from).collect::<Vec<_>>();
    let is_alive = |pid: &str| std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| !line.is_empty());
    R1.edit(|text| text + &function);
    for (number, (signal, prefix)) in [("HUP", "timeout 999"), ("TERM", "setsid"), ("KILL", "")].into_iter().enumerate()
    {
        std::fs::write(R1.file("prefix"), prefix).unwrap();
        R1.lab("restart");
        wait_until("its child runs", || children().get(number).is_some_and(|pid| is_alive(pid)));
        R1.await_log("function \"f\" says: spoke");
        R1.edit(|text| text.replace(&function, ""));
        shell::ok(&format!("kill -{signal} {}", R1.lab("pid")));
        wait_until("its child has ended", || !is_alive(&children()[number]));
        R1.edit(|text| text + &function);
    }
    R1.reconfigure(|text| text.replace(script, "exit 3"));
    wait_until("it is started again with no packet", || R1.status()["functions"][0]["restarts"].as_u64() > Some(1));
    R1.await_log("its program has ended");
}

fn the_limit_on_open_files_is_raised_and_named() {
    R1.stop();
    let port = |number| {
        format!("[[port]]\nname = 'p{number}'\nlisten = '0.0.0.0:{}'\nneighbor = '{}'\n", 9000 + number, R2.id())
    };
    R1.edit(|text| text + &(0..60).map(port).collect::<String>());
    let run = R1.exec(&format!("prlimit -n64:64 waybill run --config {}", R1.lab("config")));
    shell::refused(&run, 1, &["its limit of 64 open files", "LimitNOFILE"]);
    shell::refused(&run.replace("64:64", "8:8"), 1, &["its limit of 8 open files"]);
    start(R1, "prlimit -n64:1024", &R1.file("log"));
    R1.await_reach(R2.addresses()[0]);
}

fn status_answers_while_a_reload_waits_for_its_file() {
    // No file may be opened while another process has a lease on it, and has not been made to give that up.
    let lease = "import fcntl, os, signal, sys; signal.signal(signal.SIGIO, signal.SIG_IGN); \
        fcntl.fcntl(os.open(sys.argv[1], os.O_RDONLY), fcntl.F_SETLEASE, fcntl.F_WRLCK); print(flush=True); sys.stdin.read()";
    let mut command = shell::command(&format!("exec python3 -c '{lease}' {}", R1.lab("config")));
    let mut holder = command.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::piped()).spawn().unwrap();
    holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    shell::ok(&format!("kill -HUP {}", R1.lab("pid")));
    wait_until("status tells of the reload", || R1.status()["reloading"] == true);
    R1.ping(R2.addresses()[0]);
    drop(holder.stdin.take());
    holder.wait().unwrap();
    wait_until("the reload has ended", || R1.count("reloads") == 1 && R1.status()["reloading"] == false);
}

fn a_reload_writes_only_the_routes_that_differ() {
    let prefixes: Vec<_> = (0..2000).map(|n| format!("20.{}.{}.0/24", n / 256, n % 256)).collect();
    R1.stop();
    R1.edit(|text| format!("{text}\n[[route]]\nto = {prefixes:?}\npath = ['r2']\n"));
    start(R1, "strace -o calls -e trace=sendto", &R1.file("log"));
    let calls = || std::fs::read_to_string("calls").unwrap().lines().count();
    let before = calls();
    R1.reload(|text| text.replace("20.0.7.0/24", "21.0.7.0/24"));
    assert!(before > 2000 && calls() - before < 200, "{before} {}", calls());
    assert_eq!(R1.ok("ip route | grep -o '^2..0.7.0/24 dev waybill0'"), "21.0.7.0/24 dev waybill0");
}

fn routes_follow_the_kernels_change_by_change() {
    let [ipv4, ipv6] = R3.addresses();
    let next_hop = |family, address| R2.ok(&format!("ip -{family} route show {address} | cut -d ' ' -f 3"));
    let (via4, via6, routes) = (next_hop(4, ipv4), next_hop(6, ipv6), R2.status()["rbf"]["routes"].clone());
    let is_refused = |address| {
        let answer = shell::run(&R1.exec(&format!("ping -n -c 1 -W 1 {address}"))).stdout;
        answer.contains("From 10.77.0.2") || answer.contains("From fd77::2")
    };
    let steps = [
        (format!("route prepend unreachable {ipv4}"), ipv4, false),
        (format!("route del unreachable {ipv4}"), ipv4, true),
        (format!("route append prohibit {ipv4}; route del {ipv4} via {via4}"), ipv4, false),
        (format!("route add {ipv4} via {via4} metric 9; route del prohibit {ipv4}"), ipv4, true),
        // IPv6 joins and parts next hops of equal cost, one at a time.
        (format!("route append {ipv6} via fe80::9 dev other; route del {ipv6} via {via6} dev to-r3"), ipv6, false),
        (format!("route append {ipv6} via {via6} dev to-r3; route del {ipv6} via fe80::9 dev other"), ipv6, true),
        // The kernel tells nothing of the IPv4 routes that go with a link.
        (format!("route add {ipv4} dev other metric 1"), ipv4, false),
        ("link set other down".into(), ipv4, true),
    ];
    R2.ok("ip link add other up type veth; ip -n r2 link set veth0 up");
    for (commands, address, is_reached) in steps {
        commands.split("; ").for_each(|command| drop(R2.ok(&format!("ip {command}"))));
        if is_reached { R1.await_reach(address) } else { wait_until(&commands, || is_refused(address)) }
    }
    R2.ok("ip link del other");
    wait_until("it has as many routes as before", || R2.status()["rbf"]["routes"] == routes);
}

fn the_most_guests_are_served_again_after_kill_9() {
    R1.stop();
    shell::ok("waybill rule keygen groups");
    let secret = std::env::current_dir().unwrap().join("groups.secret");
    std::fs::write(
        R1.lab("config"),
        format!("[groups]\nhost = 'h'\nnetwork = ['10.80.0.0/16']\nkey_file = {secret:?}\n"),
    )
    .unwrap();
    start(R1, "", &R1.file("log"));
    std::fs::write("links", (0..256).map(|n| format!("link add g{n} type veth peer name e{n}\n")).collect::<String>())
        .unwrap();
    R1.ok("ip -batch links");
    R1.ok(
        "sh -ec 'for n in $(seq 0 255); do waybill guest add n$n --interface g$n --group G --address 10.80.$n.1; done'",
    );
    shell::ok(&format!("kill -KILL {}", R1.lab("pid")));
    start(R1, "", "second.log");
    let log = std::fs::read_to_string("second.log").unwrap();
    assert!(!log.contains("WARN guest") && !log.contains("another program has"), "{log}");
    assert_eq!(R1.status()["groups"]["guests"].as_array().unwrap().len(), 256);
    assert_eq!(R1.ok("nft list tables | grep -c waybill-"), "1");
}

fn a_driver_is_asked_as_ethtool_would() {
    let peer = R2.inside(|| Netlink::open()?.existing_link("to-r1")).unwrap().index;
    let card = R1.inside(|| Card::of("to-r2")).unwrap();
    assert_eq!((&card.driver[..], card.queues, card.strips_tags), ("veth", 4, true));
    assert_eq!(R1.inside(|| ethtool::statistic("to-r2", "peer_ifindex")).unwrap(), u64::from(peer.0));
    assert!(!R1.inside(|| ethtool::keep_tags("to-r2").and_then(|()| Card::of("to-r2"))).unwrap().strips_tags);
}

fn each_mode_of_xdp_can_be_asked_for() {
    let mut last = "xdp";
    for (backend, mode) in [("xdp-generic", "generic XDP, copy mode"), ("xdp-copy", "native XDP, copy mode")] {
        R1.reconfigure(|text| text.replace(&format!("{last:?}"), &format!("{backend:?}")));
        assert!(R1.lab("log").lines().rfind(|line| line.contains("AF_XDP")).unwrap().contains(mode));
        R1.await_reach(R2.addresses()[0]);
        last = backend;
    }
    R1.edit(|text| text.replace("xdp-copy", "xdp-zero-copy"));
    shell::refused(&R1.exec("waybill reload"), 1, &["the old configuration stays", "its driver has no zero-copy"]);
    R1.ping(R2.addresses()[0]);
    R1.stop();
    shell::refused(
        &R1.exec(&format!("waybill run --config {}", R1.lab("config"))),
        1,
        &["its driver has no zero-copy"],
    );
}
