//! The Wireshark plug-in, in tshark.

use crate::capture::Capture;
use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2, R3};
use crate::shell::{self, Scratch};

pub fn cases() -> Vec<Case> {
    let cases = [
        case!(it_shows_icing_and_all_that_it_carries).in_lab("line:3 --no-seal"),
        case!(it_shows_rbf_inside_icing).in_lab("line:3 --rbf icing --no-seal"),
        case!(it_finds_icing_in_udp_and_no_damage_breaks_it),
    ];
    cases.map(|case| case.needs(&[Need::Program("tshark")])).into()
}

/// tshark loads no script for root, whom a new user namespace makes someone else.
pub const TSHARK: &str = "waybill dissector > waybill.lua; HOME=$PWD unshare --user tshark -X lua_script:waybill.lua";

fn fields(filter: &str, fields: &str) -> String {
    let lines =
        shell::ok(&format!("{TSHARK} -r all.pcapng -Y '{filter}' -T fields -e {}", fields.replace(' ', " -e ")));
    lines.lines().next().unwrap_or_default().replace('\t', " ")
}

fn it_shows_icing_and_all_that_it_carries() {
    let (capture, hello) =
        (Capture::start(R2, "--hellos --port to-r1 -w all.pcapng"), Capture::start(R2, "--hellos --port to-r1 -c 1"));
    hello.wait();
    R3.addresses().into_iter().for_each(|address| R1.ping(address));
    R1.ok("waybill trace r3 -W 60");
    R1.reload(|text| text.replace("mtu = 1500", "mtu = 1000"));
    R1.ok("ping -c 1 -W 60 -s 1200 fd77::3");
    capture.interrupt();

    let realms = [R1, R2, R3].map(|node| node.id()).join(",");
    assert_eq!(
        fields("icmp.type == 8", "icing.hops icing.index icing.realm icing.vnode ip.dst"),
        format!("3 1 {realms} 0,0,0 10.77.0.3")
    );
    assert_eq!(fields("icmpv6.type == 129", "icing.index icing.payload_type ipv6.src"), "2 41 fd77::3");
    assert_eq!(fields("icing.probe.hop", "icing.probe.hop icing.payload_type"), "1 254");
    assert_eq!(fields("icing.error_hop == 2", "icing.error.code icing.index"), "4 0");
    assert_eq!(fields("icing.segment.offset > 0", "icing.segment.total"), "1248");
    assert!(fields("icing.hello.time > \"2024-01-01\"", "icing.hello.address").len() == 17);
    let decoded = shell::json("waybill decode all.pcapng --json");
    let counter =
        decoded["packets"].as_array().unwrap().iter().find_map(|packet| packet["layers"][0]["counter"].as_u64());
    assert_eq!(fields("icing.counter", "icing.counter"), counter.unwrap().to_string());
    assert_eq!(fields("_ws.malformed or _ws.lua.error or icing.malformed", "frame.number"), "");
}

fn it_shows_rbf_inside_icing() {
    let capture = Capture::start(R2, "--port to-r1 -w all.pcapng");
    R1.ok("ping -c 1 -W 60 -s 1200 10.77.0.3");
    R1.ping(R3.addresses()[1]);
    capture.interrupt();
    let digest =
        shell::json(&format!("waybill rule show --json {}", R3.file("rule.signed")))["signed"]["digest"].clone();
    let shown = fields("icmp.type == 8", "frame.protocols rbf.digest rbf.protocol rbf.rule_len");
    assert_eq!(shown, format!("eth:ethertype:icing:ip:rbf:ip:icmp:data {} 1 0", digest.as_str().unwrap()));
    assert_eq!(
        fields("rbf.sender", "rbf.sender rbf.flags.return_rule rbf.rule.prefix").replace("True", "1"),
        "10.77.0.1 1 10.77.0.3/32,fd77::3/128,10.77.0.1/32,fd77::1/128"
    );
    assert_eq!(fields("rbf.rule.expires > rbf.rule.issued and icmpv6", "icmpv6.type"), "128");
}

fn it_finds_icing_in_udp_and_no_damage_breaks_it() {
    let scratch = Scratch::new();
    scratch.write("transit.toml", include_str!("../../config/transit.toml"));
    shell::ok(&scratch.here(
        "waybill keygen transit; waybill rule keygen certifier
         waybill gen icing --config transit.toml --mix all --count 1500 --frame 500 --out icing.pcap
         waybill gen rbf --certifier certifier.secret --mix all --count 1500 --frame 300 --out rbf.pcap",
    ));
    let packet = hex::encode(&scratch.read("icing.pcap")[24 + 16 + 14..][..486]);
    scratch.write(
        "dump",
        format!("000000 {}\n", packet.as_bytes().chunks(2).map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")),
    );
    for ports in ["7002,7001", "40000,7009", "7100,9000"] {
        let script = format!(
            "text2pcap -q -u {ports} dump udp.pcap > /dev/null; {TSHARK} -r udp.pcap -T fields -e icing.hops -e ip.dst"
        );
        assert!(shell::ok(&scratch.here(&script)).starts_with("7\t"), "{ports}");
    }
    assert!(shell::ok(&scratch.here("waybill decode udp.pcap --config transit.toml")).contains("| ICING full"));
    let shown = shell::ok(&scratch.here(&format!(
        "mergecap -w both.pcap icing.pcap rbf.pcap; editcap --seed 1 -E 0.02 -o 14 both.pcap damaged.pcap
         for len in 15 17 40 60 100 170 420; do editcap -r -s $len both.pcap cut-$len.pcap 1-20 1501-1520; done
         mergecap -w all.pcap damaged.pcap cut-*.pcap; {TSHARK} -r all.pcap -T fields -e _ws.col.Protocol -e _ws.expert.message"
    )));
    assert!(shown.lines().count() == 3280 && shown.contains("Malformed ICING") && shown.contains("Malformed RBF"));
    assert_eq!(shown.lines().find(|line| line.contains("Lua")), None);
}
