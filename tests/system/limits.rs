//! Files, clients and floods past the limits in docs/reference/limits.md are refused, in little memory and little
//! CPU time.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use crate::case;
use crate::harness::{Case, Need};
use crate::names::{self, ISP};
use crate::node::{Node, R1, R2};
use crate::shell::{self, Scratch, wait_until};
use crate::wire::{Wire, forger};

/// `lines N TEXT` prints `TEXT` N times, with its number for `&`. `nested` does so on one line.
const TOOLS: &str = r#"lines() { seq "$1" | sed "s|.*|$2|"; }; nested() { lines "$@" | tr -d '\n'; }"#;
/// Kilobytes of address space, and seconds of CPU time.
const CAPS: &str = "ulimit -v 400000; ulimit -t 20";

pub fn cases() -> Vec<Case> {
    let capped = [Need::Program("prlimit")];
    vec![
        case!(endless_files_are_refused),
        case!(deep_files_are_refused),
        case!(crowded_files_are_refused),
        case!(a_capture_of_many_paths_is_judged_under_a_memory_cap),
        case!(what_would_pass_a_memory_cap_is_refused),
        case!(a_daemon_that_meets_a_memory_cap_says_so_and_exits)
            .in_lab("line:2 --control sirp --backend packet")
            .needs(&capped),
        case!(a_reload_that_would_pass_a_memory_cap_is_refused).in_lab("line:2").needs(&capped),
        case!(crowds_of_clients_are_turned_away).in_lab("line:2").needs(&capped),
        case!(a_host_takes_only_so_many_guests)
            .in_lab("config/groups-lab.toml --backend packet")
            .needs(&capped)
            .needs(&[Need::Program("ip")]),
        case!(a_name_server_takes_only_so_many_connections).in_lab(names::LAB).needs(&capped),
        case!(what_overflows_a_ring_is_missed)
            .variant("packet")
            .in_lab("line:2 --workers 1 --backend packet")
            .needs(&capped),
        case!(what_overflows_a_ring_is_missed).variant("xdp").in_lab("line:2 --workers 1 --backend xdp").needs(&capped),
        case!(only_so_many_prefixes_are_revoked).in_lab("line:2 --control sirp").needs(&capped),
        case!(what_overflows_a_udp_port_is_missed).in_lab("line:2").needs(&capped).needs(&[Need::Root]),
        case!(only_so_many_of_the_kernels_neighbours_are_used)
            .in_lab("line:2 --rbf ip")
            .needs(&capped)
            .needs(&[Need::Program("ip")]),
    ]
}

/// A directory with the example of a router, and its keys.
fn router() -> Scratch {
    let scratch = Scratch::new();
    shell::ok(
        &scratch.here(&format!("cp '{}/config/transit.toml' .; waybill keygen transit", env!("CARGO_MANIFEST_DIR"))),
    );
    scratch
}

/// Each is a script that prints a file, a command whose last word is that file's name, and words of its refusal.
fn all_refused(files: &[(&str, &str, &str)]) {
    let scratch = router();
    for (script, command, words) in files {
        let file = command.rsplit(' ').next().unwrap();
        shell::ok(&scratch.here(&format!("{TOOLS}; {{ {script}; }} > {file}")));
        shell::refused(&scratch.here(&format!("{CAPS}; waybill {command}")), 1, &[file, words]);
    }
}

fn endless_files_are_refused() {
    let scratch = router();
    let bind = r#"bind --key transit.key --to "$(waybill keygen other 2>/dev/null)" --name a --out a --under"#;
    let limits = [
        ("check", 4 << 20),
        ("init", 4 << 20),
        ("lab run", 4 << 20),
        ("consent policy", 4 << 20),
        ("reserve share", 4 << 20),
        ("police check", 4 << 20),
        ("rule check", 1 << 20),
        ("route check", 64 << 20),
        ("multipath --from a --to b", 64 << 20),
        ("delegate 1/32 --out a --key", 4096),
        (bind, 256 << 10),
    ];
    for (command, limit) in limits {
        let script = scratch.here(&format!("ln -sf /dev/zero endless; {CAPS}; waybill {command} endless"));
        shell::refused_in_a_line(&script, &["endless", &format!("limit of {limit} bytes")]);
    }
    shell::ok(&scratch.here(
        r#"(cat transit.toml; printf '[[function]]\nname = "ids"\nkind = "ids"\nskip_unsupported = true\nrules = ["endless"]') > ids.toml"#,
    ));
    shell::refused_in_a_line(
        &scratch.here(&format!("{CAPS}; waybill check ids.toml")),
        &["endless", "limit of 67108864"],
    );
    let check = |prepare: &str, file: &str| scratch.here(&format!("{prepare}; {CAPS}; waybill check {file}"));
    let store = r#"(cat transit.toml; printf '[groups]\nhost = "h"\nnetwork = ["10.0.0.0/8"]\nkey_file = "transit.key"\n[store]\netcd = ["https://127.0.0.1:1"]\nca = "endless"\nsecret = "transit.key"') > store.toml"#;
    shell::refused_in_a_line(&check(store, "store.toml"), &["endless", "limit of 1048576"]);
    shell::refused_in_a_line(
        &check("rm endless; yes x | head -c 60M > endless", "ids.toml"),
        &["endless:100001", "more than 100000"],
    );
    shell::refused_in_a_line(
        &check("yes x | head -c 60M | tr '\\n' ' ' > endless", "ids.toml"),
        &["endless:1", "not a Snort"],
    );
    shell::refused_in_a_line(&scratch.here(&format!("truncate -s 5G huge; {CAPS}; waybill decode huge")), &["4 GiB"]);
}

fn deep_files_are_refused() {
    all_refused(&[
        ("printf 'a = '; nested 100000 [", "check deep.toml", "recursion"),
        ("printf 'if '; nested 100000 '('; printf 1; nested 100000 ')'", "rule check deep.rule", "at most 64"),
        ("printf 'if '; nested 100000 'not '", "rule check deep.rule", "limit of 256 bytes"),
        ("printf 'if '; nested 100000 '('", "police check deep.policy", "32 levels"),
        ("printf 'if '; nested 100000 'not '", "police check deep.policy", "32 levels"),
        ("nested 100000 'graph [ '", "route check deep.gml", "32 deep"),
        ("echo '<graphml>'; nested 100000 '<a>'", "route check deep.graphml", "32 deep"),
    ]);
}

fn crowded_files_are_refused() {
    let vnodes = r#"cat transit.toml; lines 4095 '[[vnode]]\nprefix = "1&/32"\nfrom = ["west"]\nto = ["east"]'"#;
    let ports = r#"cat transit.toml; lines 1022 '[[port]]\nname = "p&"\ninterface = "p&"'"#;
    let elements = "echo '<graphml>'; yes '<a/>' | head -2000001; echo '</graphml>'";
    let links = "echo 'graph [ node [ id 0 ] node [ id 1 ]'; lines 5001 'edge [ source 0 target 1 ]'; echo ]";
    let with = |lines: &str| format!("cat transit.toml; lines {lines}");
    let rules = format!(
        r#"cat transit.toml; printf '[rbf]\ncertifiers = ["{}"]\n'; lines 4097 '[[rule]]\nfile = ""'"#,
        "58".to_owned() + &"66".repeat(31)
    );
    let guests = r#"echo 'nodes = ["h", "i"]'; lines 251 '[[guest]]\nname = "g&"\nhost = "h"\ngroup = "A"'"#;
    let rankings = r#"echo 'destination = "0"'; printf 'links = [["1", "0"], '; seq 2 65 | awk '{ printf "[\"%d\", \"%d\"], ", $1, $1 - 1 }'
        printf ']\n[prefer]\n65 = [['; seq 65 -1 0 | sed 's/.*/"&",/'; echo ']]'"#;
    all_refused(&[
        (vnodes, "check full.toml", "limit of 4096"),
        (ports, "check full.toml", "limit of 1023"),
        ("lines 10000 'if packet.dst_port == & drop'", "rule check full.rule", "limit of 256 bytes"),
        ("lines 16385 'if dst_port == & then allow'", "police check full.policy", "limit of 16384"),
        (elements, "route check full.graphml", "more than 4000000"),
        ("seq 1000000 | sed 's/.*/0|&|-1/'", "route check full.txt", "limit of 1000000 ASes"),
        ("seq 120000 | sed 's/.*/0|&|-1/'", "route simulate --to 1 full.txt", "limit of 120000"),
        (links, "multipath --from 0 --to 1 full.gml", "limit of 5000"),
        (r#"printf 'nodes = ['; lines 251 '"n&",'; echo ]"#, "lab run full.toml", "limit of 250"),
        (
            r#"printf '[[site]]\nname = "s"\nserves = ['; lines 257 '"fd00::&/128",'; echo ]"#,
            "init full.toml",
            "limit of 256",
        ),
        (r#"lines 1025 '[[site]]\nname = "s&"'"#, "init full.toml", "limit of 1024"),
        (
            r#"printf '[[site]]\nname = "s"\naddresses = ['; lines 257 '"fd00::&",'; echo ]"#,
            "init full.toml",
            "limit of 256",
        ),
        (r#"printf '[[site]]\nname = "s"\n'; lines 2049 '[[path]]\nsites = []'"#, "init full.toml", "limit of 2048"),
        (&with(r#"33 '[[function]]\nname = "f&"\nkind = "firewall"'"#), "check full.toml", "limit of 32"),
        (&with(r#"4097 '[[hop]]\nname = "h&"\nrealm = ""\nkey_file = ""'"#), "check full.toml", "limit of 4096"),
        (&with(r#"4097 '[[route]]\nto = []\npath = []'"#), "check full.toml", "limit of 4096"),
        (&rules, "check full.toml", "limit of 4096"),
        (guests, "lab run full.toml", "limit of 250"),
        ("lines 1025 '[[refuse]]'", "consent policy full.toml", "limit of 1024"),
        ("lines 30000 '# a comment'", "consent policy full.toml", "262144 bytes"),
        ("lines 100000 '# a comment'", "police set group full.policy", "1000000 bytes"),
        (rankings, "route check full.toml", "limit of 64"),
    ]);
}

fn a_capture_of_many_paths_is_judged_under_a_memory_cap() {
    let scratch = router();
    shell::ok(&scratch.here("waybill gen icing --config transit.toml --paths 100000 --frame 200 --out paths.pcap"));
    let decode = "ulimit -d 400000; waybill decode paths.pcap --config transit.toml | tail -1";
    assert_eq!(shell::ok(&scratch.here(decode)), "100000 packets: 100000 passed");
}

/// Under each cap, from one that no command fits in, each must succeed or say why not.
fn what_would_pass_a_memory_cap_is_refused() {
    let scratch = router();
    shell::ok(&scratch.here(
        r#"waybill gen icing --config transit.toml --paths 1000 --count 1000 --out few.pcap
        echo drop > drop.rule; seq 50000 | sed 's/.*/0|&|-1/' > star.txt
        (cat transit.toml; printf '[pipeline]\npath_cache = 4194304') > large.toml
        head -c 24 few.pcap > empty.pcap; cp empty.pcap many.pcap; truncate -s +64000000 many.pcap"#,
    ));
    for command in [
        "decode few.pcap --config transit.toml",
        "replay --config transit.toml --in west=few.pcap --out out",
        "route simulate star.txt --to 0",
        "gen icing --config transit.toml --paths 5000 --count 1 --out one.pcap",
    ] {
        let under =
            |kilobytes| shell::run(&scratch.here(&format!("ulimit -d {kilobytes}; waybill {command} > /dev/null")));
        let outcomes = [6000, 16_000, 32_000, 64_000, 400_000].map(under);
        for shell::Output { status, stderr, .. } in &outcomes {
            let is_refused = *status == 1 && stderr.contains("out of memory") && stderr.lines().count() == 1;
            assert!(*status == 0 || is_refused, "{command}: status {status}: {stderr}");
        }
        assert_eq!([outcomes[0].status, outcomes[4].status], [1, 0], "{command}");
    }
    for (cap, command, words) in [
        (200_000, "decode empty.pcap --config large.toml", "out of memory"),
        (200_000, "replay --config large.toml --in west=empty.pcap --out out", "out of memory"),
        // Four million empty packets, whose index is larger than the file.
        (200_000, "rule eval drop.rule --capture many.pcap", "out of memory"),
        (50_000, "decode many.pcap", "many.pcap: out of memory for its 65 MB"),
    ] {
        let script = scratch.here(&format!("ulimit -d {cap}; waybill {command} --json"));
        shell::refused_in_a_line(&script, &[words, "ulimit -d"]);
        assert_eq!(shell::json(&format!("{script} || true"))["ok"], false);
    }
}

fn a_daemon_that_meets_a_memory_cap_says_so_and_exits() {
    let config = R1.lab("config");
    let run = format!("exec waybill run --log-format json --config {config}");
    let pid = R1.lab("pid");
    shell::ok(&format!("kill {pid}"));
    wait_until("it has stopped", || std::fs::read_link(format!("/proc/{pid}/exe")).is_err());
    // Under the first its frames do not fit, and under the second its tables.
    for kilobytes in [12_000, 50_000] {
        let shell::Output { status, stderr, .. } =
            shell::run(&R1.exec(&format!("sh -c 'ulimit -d {kilobytes}; {run}'")));
        let last: serde_json::Value = serde_json::from_str(stderr.lines().last().unwrap()).expect(&stderr);
        assert!(status == 1 && last["message"].as_str().unwrap().contains("ulimit -d"), "status {status}: {stderr}");
    }

    shell::ok(&format!("prlimit --pid {} --data=4096:", R2.lab("pid")));
    wait_until("it has met the cap", || {
        shell::run(&R2.exec("waybill status"));
        R2.lab("log").contains("out of memory")
    });
}

fn a_reload_that_would_pass_a_memory_cap_is_refused() {
    let (pid, small) = (R1.lab("pid"), std::fs::read_to_string(R1.lab("config")).unwrap());
    let signature = |n| format!("alert tcp any any -> any any (msg:\"m\"; content:\"{n:060}\"; sid:{n};)\n");
    std::fs::write(R1.file("many.rules"), (1..100_000).map(signature).collect::<String>()).unwrap();
    let prefixes: String =
        (0..45_000).map(|n| format!("'11.{}.{}.{}', ", n >> 15, (n >> 7) & 255, n % 128 * 2)).collect();
    let large = [
        // Parsing it, a file that it names, the workers' tables, the guard's, and programs' threads.
        format!("a = [{}]\n{small}", "[1],".repeat(500_000)),
        format!("{small}\n[[function]]\nname = 'ids'\nkind = 'ids'\nrules = ['many.rules']\n"),
        format!("{small}\n[rbf]\ncertifiers = ['58{}']\nverified_cache = 4194304\n", "66".repeat(31)),
        small.replacen("to = [\"10.77.0.2", &format!("to = [{prefixes}\"10.77.0.2"), 1),
        (0..9).fold(small.clone(), |text, n| {
            text + &format!("\n[[function]]\nname = 'e{n}'\nkind = 'external'\ncommand = ['touch', 'ran']\n")
        }),
    ];
    for (limit, field) in [("data", "VmData"), ("as", "VmSize")] {
        let used: u64 = shell::ok(&format!("awk '/{field}/ {{ print $2 }}' /proc/{pid}/status")).parse().unwrap();
        shell::ok(&format!("prlimit --pid {pid} --{limit}={}:", (used << 10) + (56 << 20)));
        for text in &large {
            R1.edit(|_| text.clone());
            let words = ["the old configuration stays", "waybill.toml", "that can be spared", "ulimit -d"];
            shell::refused(&R1.exec("waybill reload"), 1, &words);
            R1.ping(R2.addresses()[0]);
        }
        R1.reload(|_| small.clone());
        shell::ok(&format!("prlimit --pid {pid} --{limit}=unlimited:"));
    }
    assert!(!std::fs::exists("ran").unwrap() && !std::fs::exists(R1.file("ran")).unwrap());
    // Only the cap was in the way. Tables that the daemon has already need no more room.
    R1.reload(|_| large[2].clone());
    cap_memory(R1);
    R1.ok("waybill reload");
}

fn cap_memory(node: Node) {
    // In kilobytes: what it has, and 64 MB more. It is the soft limit, so that a test can set it again.
    shell::ok(&format!(
        "prlimit --pid {0} --data=$((($(awk '/VmData/ {{ print $2 }}' /proc/{0}/status) + 65536) * 1024)):",
        node.lab("pid")
    ));
}

/// Behind `most` clients that say nothing the next is not answered, and behind one fewer it is.
fn assert_room_for<S: Read + Write>(most: usize, connect: impl Fn() -> S, request: &[u8]) {
    let is_answered_behind = |silent: usize| {
        let (_silent, mut last): (Vec<_>, _) = ((0..silent).map(|_| connect()).collect(), connect());
        last.write_all(request).and_then(|()| last.read_exact(&mut [0])).is_ok()
    };
    wait_until("there is room", || is_answered_behind(most - 1));
    wait_until("one is turned away", || !is_answered_behind(most));
    wait_until("there is room again", || is_answered_behind(most - 1));
}

/// It must end a connection on which nothing is asked.
fn assert_hangs_up(stream: impl Into<OwnedFd>) {
    // Only for its `read` with a timeout, which any stream has.
    let mut stream = TcpStream::from(stream.into());
    stream.set_read_timeout(Some(shell::PATIENCE)).unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
}

/// As much of it as comes before the connection ends, in whatever way.
fn answer_to(mut stream: impl Read + Write, request: &str) -> String {
    let mut answer = Vec::new();
    let _ = stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_end(&mut answer));
    String::from_utf8_lossy(&answer).into()
}

fn crowds_of_clients_are_turned_away() {
    const STATUS: &str = "\"status\"\n";
    R1.reload(|text| text + "\n[metrics]\nlisten = \"127.0.0.1:9469\"\n");
    cap_memory(R1);
    let control = SocketAddr::from_abstract_name("waybill").unwrap();
    R1.inside(|| {
        assert_room_for(16, || TcpStream::connect("127.0.0.1:9469").unwrap(), b"GET /metrics HTTP/1.1\r\n\r\n");
        assert_room_for(32, || UnixStream::connect_addr(&control).unwrap(), b"{}\n");
        let (scraper, command) =
            (TcpStream::connect("127.0.0.1:9469").unwrap(), UnixStream::connect_addr(&control).unwrap());
        assert_hangs_up(scraper);
        assert_hangs_up(command);

        let scrape = |padding| format!("GET /metrics HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(padding));
        let page = |padding| answer_to(TcpStream::connect("127.0.0.1:9469").unwrap(), &scrape(padding));
        assert_eq!([15 << 10, 64 << 10].map(|padding| page(padding).contains("waybill_workers")), [true, false]);
        let status = |padding| answer_to(UnixStream::connect_addr(&control).unwrap(), &(" ".repeat(padding) + STATUS));
        assert_eq!([6 << 20, 7 << 20].map(|padding| status(padding).contains("forwarded")), [true, false]);
    });
    for number in 0..4 {
        let capture = R1.exec(&format!("waybill capture -w {number}.pcapng"));
        shell::ok(&format!("{capture} > /dev/null 2> {number}.log &"));
        wait_until("it captures", || shell::succeeds(&format!("grep -q capturing {number}.log")));
    }
    shell::refused_in_a_line(&R1.exec("waybill capture -w more.pcapng"), &["4 captures are running"]);
}

fn a_name_server_takes_only_so_many_connections() {
    cap_memory(ISP);
    // Its length, a header, and a question for the SOA of `lab`.
    let query = [&[0, 21, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 3][..], b"lab", &[0, 0, 6, 0, 1]].concat();
    let address = ISP.addresses()[0];
    ISP.inside(|| assert_room_for(64, || TcpStream::connect((address, 53)).unwrap(), &query));
    assert_hangs_up(ISP.inside(|| TcpStream::connect((address, 53)).unwrap()));
}

fn a_host_takes_only_so_many_guests() {
    // It has one already.
    let host = Node("h3");
    cap_memory(host);
    shell::ok("seq 256 | sed 's/.*/link add g& type veth peer name inner&/' | ip -n h3 -batch -");
    let add = "waybill guest add g$n --interface g$n --group C --address fd80::ffff:$n";
    host.ok(&format!("sh -ec 'for n in $(seq 255); do {add}; done'"));
    shell::refused(&host.exec(&format!("sh -c 'n=256; {add}'")), 1, &["this host has 256 guests"]);
}

fn only_so_many_prefixes_are_revoked() {
    cap_memory(R2);
    R2.ok("sh -ec 'for n in $(seq 1024); do waybill consent revoke --vnodes $n/32; done'");
    shell::refused(&R2.exec("waybill consent revoke --vnodes 2000/32"), 1, &["1024 prefixes are revoked"]);
}

/// How many r2 gets of a flood that comes while it stands still. It must count the rest.
fn received_of_a_flood(port: &str, send: impl Fn()) -> u64 {
    const FLOOD: u64 = 20_000;
    cap_memory(R2);
    let (pid, counts) = (R2.lab("pid"), || ["received", "missed"].map(|key| R2.port(port)[key].as_u64().unwrap()));
    let before = counts();
    shell::ok(&format!("kill -STOP {pid}"));
    wait_until("it stands still", || {
        !shell::succeeds(&format!("grep '^State' /proc/{pid}/task/*/status | grep -v stopped"))
    });
    (0..FLOOD).for_each(|_| send());
    shell::ok(&format!("kill -CONT {pid}"));
    wait_until("each is received or missed", || counts().iter().sum::<u64>() >= before[0] + before[1] + FLOOD);
    counts()[0] - before[0]
}

fn what_overflows_a_ring_is_missed() {
    let (wire, packet) = (Wire::between(R1, R2), forger(&[(R1, 0), (R2, 0)]).full(b""));
    // Hellos may take a few places, and are not traffic.
    let received = received_of_a_flood("to-r1", || wire.send(&packet));
    assert!((1900..=2048).contains(&received), "{received}");
}

fn what_overflows_a_udp_port_is_missed() {
    let neighbor = shell::ok("waybill keygen other 2> /dev/null");
    let [peer, stranger] = [1, 2].map(|host| R2.udp_socket([127, 0, 0, host].into()));
    let keys = format!("listen = '127.0.0.1:7000'\npeer = '{}'\nneighbor = '{neighbor}'", peer.local_addr().unwrap());
    R2.reload(|text| format!("{text}\n[[port]]\nname = 'udp'\n{keys}\n"));
    for (socket, buffer_len) in [(peer, 4 << 20), (stranger, 512 << 10)] {
        let received = received_of_a_flood("udp", || _ = socket.send_to(&[0; 1400], "127.0.0.1:7000").unwrap());
        // The kernel doubles what is asked for, to allow for its own share of each.
        assert!((buffer_len / 2 / 1400..buffer_len * 2 / 1400).contains(&received), "{received}");
    }
}

fn only_so_many_of_the_kernels_neighbours_are_used() {
    cap_memory(R2);
    let add = |number: u32| {
        format!(
            "neighbour add {} lladdr 02:00:00:00:00:01 dev to-r1\n",
            std::net::Ipv4Addr::from_bits(11 << 24 | number)
        )
    };
    std::fs::write("commands", (0..65_540).map(add).collect::<String>()).unwrap();
    R2.ok("ip -batch commands");
    R2.await_log("neighbours more than the limit of 65536");
}
