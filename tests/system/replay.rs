//! Captures through the pipeline.

use serde_json::{Value, json};
use waybill_linux::capture::{CaptureWriter, read_until_error};
use waybill_wire::time::UnixTime;

use crate::case;
use crate::harness::{Case, Need, public_data};
use crate::shell::{self, Scratch};

const REPLAY: &str = "waybill replay --config b.toml --out out --json";

pub fn cases() -> Vec<Case> {
    vec![
        case!(known_packets_come_out_as_the_next_hop_expects_them),
        case!(the_timestamps_are_the_order_and_the_clock),
        case!(a_bad_capture_is_refused_with_its_place_and_no_file_is_lost),
        case!(a_gateways_output_is_delivered_by_the_next),
        case!(every_public_capture_is_read_whole).needs(&[Need::PublicData]),
    ]
}

fn vectors() -> Value {
    serde_json::from_str(include_str!("../data/icing-vectors.json")).unwrap()
}

/// The known packets as they arrive at hop 1, 2 or 3, in Ethernet frames.
fn arriving_at(hop: usize) -> Vec<Vec<u8>> {
    let frame = |packet: &Value| {
        hex::decode(format!("{:024}88b5{}", 0, packet["arriving_at_hops_1_2_3"][hop - 1].as_str().unwrap()))
    };
    vectors()["packets"].as_array().unwrap().iter().map(|packet| frame(packet).unwrap()).collect()
}

/// Milliseconds after the vectors' own time.
fn time(millis: u64) -> UnixTime {
    UnixTime(1_800_000_000_000_000_000 + millis * 1_000_000)
}

fn capture<'a>(frames: impl IntoIterator<Item = (u64, &'a Vec<u8>)>) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = CaptureWriter::new(&mut file).unwrap();
    frames.into_iter().for_each(|(millis, frame)| writer.write(time(millis), &[frame]).unwrap());
    file
}

/// Each frame's time, and what follows its addresses.
fn contents(file: &[u8]) -> Vec<(UnixTime, Vec<u8>)> {
    let content = |(header, body): ([u8; 14], &[u8])| [&header[12..], body].concat();
    let (records, outcome) = read_until_error(file);
    outcome.unwrap();
    records.iter().map(|record| (record.time, content(record.as_ethernet().unwrap()))).collect()
}

/// Hop 1 of the vectors, as `b.toml`.
fn hop_one() -> Scratch {
    let (scratch, vectors) = (Scratch::new(), vectors());
    let text = |hop: usize, key: &str| vectors["hops"][hop][key].as_str().unwrap();
    scratch.write("b.key", text(1, "secret"));
    scratch.write("b.vnode", text(1, "root_key"));
    let port = |name, hop| {
        format!("[[port]]\nname = \"{name}\"\ninterface = \"{name}\"\nneighbor = \"{}\"\n", text(hop, "realm_id"))
    };
    let realm = "[realm]\nkey_file = \"b.key\"\nvnode_key_file = \"b.vnode\"\n";
    scratch.write(
        "b.toml",
        format!(
            "{realm}{}{}[[vnode]]\nprefix = \"7/32\"\nfrom = [\"west\"]\nto = [\"east\"]\n",
            port("west", 0),
            port("east", 2)
        ),
    );
    scratch
}

fn known_packets_come_out_as_the_next_hop_expects_them() {
    let scratch = hop_one();
    scratch.write("in.pcap", capture((0..).zip(&arriving_at(1))));
    let status = shell::json(&scratch.here(&format!("{REPLAY} --in west=in.pcap")));
    assert_eq!(
        [&status["received"], &status["forwarded"], &status["delivered"], &status["dropped"]],
        [&json!(4), &json!(4), &json!(0), &json!({})]
    );
    assert_eq!(contents(&scratch.read("out/east.pcap")), contents(&capture((0..).zip(&arriving_at(2)))));
    assert_eq!(contents(&scratch.read("out/west.pcap")), []);

    let first = scratch.read("out/east.pcap");
    assert_eq!(
        (
            shell::json(&scratch.here(&format!("cat in.pcap | {REPLAY} --in west=/dev/stdin"))),
            scratch.read("out/east.pcap")
        ),
        (status, first)
    );
    scratch.write("out/west.pcap", "notes");
    shell::refused_in_a_line(&scratch.here(&format!("{REPLAY} --in west=in.pcap")), &["would be lost"]);
    scratch.write("portless.toml", format!("[rbf]\ncertifiers = ['{}']\nlisten = ['127.0.0.1:7300']\n[certifier]\nkey_file = 'c.secret'\nzones = ['a']",
        shell::ok(&scratch.here("waybill rule keygen c"))));
    assert!(shell::ok(&scratch.here("waybill decode in.pcap --config portless.toml")).contains("4 not judged"));
}

fn the_timestamps_are_the_order_and_the_clock() {
    let (scratch, known) = (hop_one(), arriving_at(1));
    let (full, short, truncated) = (&known[0], &known[3], &known[1][..100].to_vec());
    scratch.write("one.pcap", capture([(30, short), (10, short), (28_801_000, &known[1])]));
    scratch.write("two.pcap", capture([(20, full), (40, full), (50, truncated), (28_800_999, &known[2])]));
    scratch.write("three.pcap", capture([(60, &known[1])]));
    let status = shell::json(&scratch.here(&format!("{REPLAY} --in west=one.pcap west=two.pcap --in east=three.pcap")));
    assert_eq!(
        status["dropped"],
        json!({ "unknown_path": 1, "replay": 1, "malformed": 1, "wrong_ingress": 1, "expired": 1 })
    );
    let times: Vec<_> = contents(&scratch.read("out/east.pcap")).into_iter().map(|(time, _)| time).collect();
    assert_eq!(times, [20, 30, 28_800_999].map(time));
}

fn a_bad_capture_is_refused_with_its_place_and_no_file_is_lost() {
    let (scratch, whole) = (hop_one(), capture((0..).zip(&arriving_at(1))));
    scratch.write("cut.pcap", &whole[..400]);
    scratch.write("wifi.pcap", [&whole[..20], &[105, 0, 0, 0], &whole[24..]].concat());
    scratch.write("west.pcap", &whole);
    for (input, words) in [
        ("west=cut.pcap", "cut.pcap: packet 2, at byte 309: the file ends too soon; copy the packets before it"),
        ("west=wifi.pcap", "link type 105"),
        ("west=b.toml", "not the header of a pcap or pcapng file"),
        ("west=/dev/zero", "not the header of a pcap or pcapng file"),
        ("west=none.pcap", "none.pcap: cannot read it"),
        ("wets=west.pcap", "did you mean \"west\"?"),
    ] {
        shell::refused(&scratch.here(&format!("{REPLAY} --in {input}")), 1, &[words]);
    }
    shell::refused(
        &scratch.here("waybill replay --config b.toml --in west=west.pcap --out ."),
        1,
        &["would be overwritten"],
    );
    assert_eq!(scratch.read("west.pcap"), whole);
}

fn a_gateways_output_is_delivered_by_the_next() {
    let (scratch, vectors) = (Scratch::new(), vectors());
    for (hop, name) in ["site-a", "transit", "site-b"].into_iter().enumerate() {
        scratch.write(&format!("{name}.key"), vectors["hops"][hop]["secret"].as_str().unwrap());
        scratch.write(&format!("{name}.vnode"), vectors["hops"][hop]["root_key"].as_str().unwrap());
    }
    shell::ok(&scratch.here(&format!("cp '{}'/config/*.toml .", env!("CARGO_MANIFEST_DIR"))));
    shell::ok(&scratch.here(&shell::from_examples("delegate")));
    let frame = hex::decode(format!("{:024}0800450000180000000040fd00000a0100010a02000168692121", 0)).unwrap();
    scratch.write("ip.pcap", capture([(0, &frame), (1, &frame)]));
    shell::ok(&scratch.here(
        "waybill replay --config site-a.toml --in local=ip.pcap --out sealed --json > sealed.json
         waybill replay --config site-a.toml --in local=ip.pcap --out a --no-seal
         waybill replay --config transit.toml --in west=a/uplink.pcap --out transit
         waybill replay --config site-b.toml --in uplink=transit/east.pcap --out b",
    ));
    assert_eq!(shell::json(&scratch.here("cat sealed.json"))["dropped"], json!({ "no_key": 2 }));
    assert_eq!(contents(&scratch.read("b/local.pcap")), contents(&scratch.read("ip.pcap")));
}

fn every_public_capture_is_read_whole() {
    let (scratch, directory) = (hop_one(), public_data().unwrap().join("pcaps"));
    let index = std::fs::read_to_string(directory.join("INDEX.tsv")).unwrap();
    let rows: Vec<Vec<_>> = index.lines().skip(1).map(|line| line.split('\t').collect()).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let status = shell::json(&scratch.here(&format!("{REPLAY} --in 'west={}'", directory.join(row[0]).display())));
        assert_eq!(status["dropped"], json!({ "other_protocol": row[3].parse::<u64>().unwrap() }), "{}", row[0]);
    }
}
