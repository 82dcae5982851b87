//! Targets for the files that people write. Each goes through the file system, and so through the decoding of its text.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use waybill_config::graph::Graph;
use waybill_config::lab::Topology;
use waybill_config::rankings::RankingFile;
use waybill_config::router::RouterConfig;
use waybill_crypto::Key;
use waybill_crypto::consent::PrefixKey;
use waybill_groups::classifier::{Classifier, PairContext};
use waybill_groups::policy_file::{self, findings};
use waybill_icing::binding_file;
use waybill_icing::control::fixtures;
use waybill_ids::{Connections, Inspector, Loader, Settings};
use waybill_network::description::Description;
use waybill_rbf::bytecode;
use waybill_rbf::rule_file::RuleFile;
use waybill_reservations::demands::DemandFile;
use waybill_settings::keys;
use waybill_settings::source::Source;
use waybill_testing::packets::{self, ACK, SYN, tcp_packet};
use waybill_testing::script::Script;
use waybill_testing::{FuzzTarget, Seeds, files_in, in_project};
use waybill_wire::path::VnodePrefix;
use waybill_wire::time::UnixTime;

use super::parsers;
use crate::sites::grant::Grant;

/// The project's own, with one of these endings.
pub fn examples(endings: &[&str]) -> Seeds {
    let has_ending = |path: &PathBuf| path.extension().is_some_and(|own| endings.iter().any(|ending| own == *ending));
    files_in(&in_project("config")).into_iter().filter(has_ending).map(|path| fs::read(path).unwrap()).collect()
}

/// Beside the files that the examples name, and a key for each name of one that they have.
fn saved(name: &str, bytes: &[u8]) -> PathBuf {
    static HOME: LazyLock<PathBuf> = LazyLock::new(|| {
        let home = in_project("fuzz/target").join(format!("files-{}", std::process::id()));
        let _ = fs::remove_dir_all(&home);
        fs::create_dir_all(&home).unwrap();
        ["rules", "ids", "groups"]
            .iter()
            .for_each(|it| std::os::unix::fs::symlink(in_project("config").join(it), home.join(it)).unwrap());
        let texts = String::from_utf8(examples(&["toml"]).concat()).unwrap();
        for (number, name) in texts.split('"').filter(|word| !word.contains([' ', '/', '\n'])).enumerate() {
            let len =
                [(".key", 32), (".secret", 32), (".vnode", 16)].into_iter().find(|(ending, _)| name.ends_with(ending));
            len.into_iter()
                .for_each(|(_, len)| _ = keys::write(&home.join(name), &vec![1 + (number % 200) as u8; len]));
        }
        home
    });
    let path = HOME.join(name);
    fs::write(&path, bytes).unwrap();
    path
}

/// A refusal must name a file.
fn accepted<T>(outcome: Result<T, impl ToString>) -> Option<T> {
    outcome.inspect_err(|error| assert!(error.to_string().contains('/'), "{}", error.to_string())).ok()
}

pub const RULE_TEXT: FuzzTarget = FuzzTarget {
    name: "rule_text",
    run: |input| {
        let file = accepted(RuleFile::read(&saved("input.rule", input), &[]));
        file.iter()
            .for_each(|file| parsers::try_rule(&bytecode::decode(&file.bytecode).expect("it has been compiled")));
    },
    seeds: || examples(&["rule"]),
};

pub const GROUP_POLICY: FuzzTarget = FuzzTarget {
    name: "group_policy",
    run: |input| {
        let Some(policy) = accepted(policy_file::load(&saved("input.policy", input))) else { return };
        let (flow, now) = (packets::flow(true), UnixTime::from_seconds(1_800_000_000));
        let around = PairContext {
            group: "B",
            source: flow.source,
            destination: flow.destination,
            now,
            statistic: &|measure, _| measure.period_at(now),
        };
        findings::of(&policy);
        assert!(Classifier::new(policy).decide([6, 1, 80, 0], true, &around).scope.contains([6, 1, 80, 0]));
    },
    seeds: || {
        [examples(&["policy"]), vec![b"if src_addr != 10.0.0.0/8 and not (crt_time.weekday >= sat or in_flows 5m group-level > 3) then block".into()]].concat()
    },
};

/// Every reader is given every file, and all but its own soon refuse it.
pub const CONFIGURATION: FuzzTarget = FuzzTarget {
    name: "configuration",
    run: |input| {
        let path = &saved("input.toml", input);
        accepted(RouterConfig::load(path));
        accepted(Topology::from_argument(path.to_str().unwrap(), None, None));
        accepted(Description::load(path));
        accepted(Source::read(path).and_then(Description::of_network));
        accepted(Source::read(path).and_then(|source| waybill_icing::policy_file::parse(&source)));
        accepted(RankingFile::load(path));
        accepted(DemandFile::load(path));
        accepted(binding_file::read(path));
        accepted(keys::read_vnode_key(path));
        accepted(Grant::read(path, ["a", "b"], Some(VnodePrefix::ROOT)));
    },
    seeds: || {
        let pages = files_in(&in_project("docs")).into_iter().filter_map(|path| fs::read_to_string(path).ok());
        let blocks = pages.flat_map(|page| {
            page.split("```").filter_map(|block| block.strip_prefix("toml\n")).map(Vec::from).collect::<Vec<_>>()
        });
        let grant = Grant { realm: fixtures::id(0), key: Some(PrefixKey::new(VnodePrefix::ROOT, Key::new([1; 16]))) };
        examples(&["toml"]).into_iter().chain(blocks).chain([grant.to_text(["a", "b"]).as_bytes().into()]).collect()
    },
};

pub const TOPOLOGY: FuzzTarget = FuzzTarget {
    name: "topology",
    run: |input| {
        let path: &Path = &saved("input.txt", input);
        accepted(Graph::load_with_links(path, true))
            .iter()
            .for_each(|(graph, _)| assert_eq!(graph.names().len(), graph.nodes.len()));
        accepted(Topology::from_argument(path.to_str().unwrap(), None, None));
    },
    seeds: || {
        let graphml = r#"<?xml version="1.0"?><graphml><key id="r" for="edge" attr.name="risk"><default>2</default></key><key id="l" for="node" attr.name="label"/>
            <graph edgedefault="undirected"><node id="a"><data key="l">A &amp; B</data></node><node id="b"/><edge source="a" target="b"><data key="r">1.5</data></edge></graph></graphml>"#;
        [examples(&["gml", "txt"]), vec![graphml.into()]].concat()
    },
};

/// Rules, a zero, and then the segments of a connection.
pub const SNORT: FuzzTarget = FuzzTarget {
    name: "snort",
    run: |input| {
        let (rules, rest) = input.split_at(input.iter().position(|byte| *byte == 0).unwrap_or(input.len()));
        let mut loader = Loader::new([("HOME_NET".into(), "10.77.0.0/16".into())], 16 << 20);
        let Ok(()) = loader.load(&String::from_utf8_lossy(rules)) else { return };
        let Ok((ruleset, _)) = loader.finish() else { return };
        let mut inspector = Inspector::new(Arc::new(ruleset), Settings { drops_alerts: false, ..Settings::default() });
        let (mut connections, mut script) = (Connections::default(), Script::new(rest.get(1..).unwrap_or_default()));
        let (mut next, mut now) = (0_u32, UnixTime(0));
        while let Some((flags, skip, bytes)) = script.step() {
            let (flow, at) = (packets::flow(true), next.wrapping_add_signed((skip as i8).into()));
            let packet = if flags == u8::MAX {
                bytes.clone()
            } else {
                tcp_packet(if flags < 128 { flow } else { flow.reversed() }, flags, at, &bytes)
            };
            next = at.wrapping_add(bytes.len() as u32 + u32::from(flags & SYN != 0));
            // Time passes, so that holes are given up on.
            now.0 += 300_000_000;
            inspector.inspect(&mut connections, &packet, None, now);
        }
    },
    seeds: || {
        let request = [&b"POST /a/../%63?x HTTP/1.1\r\nCookie: a\r\nContent-Length: 9\r\n"[..], b"\r\n/etc/passwd"];
        let traffic = [
            waybill_testing::script::step(SYN, 0, &[]),
            request.map(|bytes| waybill_testing::script::step(ACK, 0, bytes)).concat(),
        ]
        .concat();
        let own = br#"alert tcp ![10.0.0.1,$HOME_NET] 1:9 <> any 80 (msg:"m"; flow:established,to_server; content:"a|3B|"; offset:1; depth:9; nocase; content:!"b"; distance:0; within:3; isdataat:2,relative; pcre:"/^\d+/Ri"; dsize:>3; urilen:3; content:"c"; http_uri; byte_jump:1,0,relative; byte_test:2,>,1,0,string; flags:A+; flowbits:set,a&b,g; sid:1;)"#;
        examples(&["rules"])
            .into_iter()
            .chain([own.into()])
            .map(|rules| [&rules[..], &[0], &traffic].concat())
            .collect()
    },
};
