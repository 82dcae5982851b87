//! Every error in a file must name the file, the position and the fix.

use std::fs;

use proptest::prelude::*;
use tempfile::TempDir;

use super::lab::Topology;
use super::router::RouterConfig;

const SECRET: &str = "011bcccea696762e6116c6e9c92d99bf358c2e0718822ce47ca8c741076cb0e4";
const OWN_ID: &str = "5df93835653e4e5d5d9a5bf62a382f60c87c4f1550861e13047ac85fdbae283e";
const WEST_ID: &str = "d5773614b0b1c95472c7b8aa429f151b08c266a764c49521662d4f3342b3fffe";
const ROUTER: &str = r#"[realm]
key_file = "b.key"
vnode_key_file = "b.vnode"
[[port]]
name = "west"
interface = "eth0"
neighbor = "d5773614b0b1c95472c7b8aa429f151b08c266a764c49521662d4f3342b3fffe"
[[port]]
name = "east"
interface = "eth1"
neighbor = "69140a0ba275731368eb27f0343f98a8001e3a86b5454bbd2fcd547f7a142549"
[[vnode]]
prefix = "0/0"
from = ["west", "local"]
to = ["east"]
[gateway]
addresses = ["10.0.0.1"]
[[hop]]
name = "c"
realm = "69140a0ba275731368eb27f0343f98a8001e3a86b5454bbd2fcd547f7a142549"
key_file = "b.vnode"
[[route]]
to = ["10.2.0.0/16"]
path = ["c"]
"#;
const LAB: &str = r#"nodes = ["a", "b", "c"]
[[link]]
between = ["a", "b"]
[[link]]
between = ["b", "c"]
[[link]]
between = ["a", "c"]
[[path]]
nodes = ["a", "b", "c"]
"#;

fn directory(files: &[(&str, &[u8])]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let default: [(&str, &[u8]); 3] =
        [("b.toml", ROUTER.as_bytes()), ("b.key", SECRET.as_bytes()), ("b.vnode", &[b'a'; 32])];
    default.iter().chain(files).for_each(|(name, bytes)| {
        let path = directory.path().join(name);
        fs::write(&path, bytes).unwrap();
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    });
    directory
}

/// An error comes without the directory's name.
fn load(files: &[(&str, &[u8])]) -> Result<RouterConfig, String> {
    let directory = directory(files);
    let prefix = format!("{}/", directory.path().display());
    RouterConfig::load(&directory.path().join("b.toml")).map_err(|error| error.to_string().replace(&prefix, ""))
}

fn load_lab(text: &str) -> Result<Topology, String> {
    let directory = directory(&[("lab.toml", text.as_bytes())]);
    let prefix = format!("{}/", directory.path().display());
    Topology::from_argument(&format!("{prefix}lab.toml"), None, None)
        .map_err(|error| error.to_string().replace(&prefix, ""))
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, String>, place: &str, words: &str) {
    let error = outcome.err().unwrap_or_else(|| panic!("{place} was accepted, and should say {words:?}"));
    assert!(
        error.starts_with(place) && error.contains(words) && error.contains("; ") && !error.contains('\n'),
        "{error}"
    );
    assert!(!error.contains(&SECRET[4..20]), "{error}");
}

#[test]
fn mistakes_in_reservations_and_splits_are_placed_and_mended() {
    let planned = ROUTER
        .replace("path = [\"c\"]", "rate = \"1Mbit\"")
        .replace("eth1\"", "eth1\"\nrisk = 2\ncapacity = \"1Gbit\"")
        + &format!(
            "[reservations]\ndelta = 0.5\n[routing]\nstyle = \"sirp\"\n[[trust]]\nrealm = \"{WEST_ID}\"\nprefixes = [\"10.0.0.0/8\"]\n"
        );
    assert_eq!(load(&[("b.toml", planned.as_bytes())]).unwrap().gateway.unwrap().plans.len(), 1);
    let rate = "rate = \"1Mbit\"";
    let prefixes: Vec<_> = (0..1025).map(|number| format!("10.9.{}.{}/32", number / 256, number % 256)).collect();
    let crowded = format!("{rate}\n[[route]]\nto = {prefixes:?}\n{rate}");
    for (old, new, line, words) in [
        (rate, &crowded[..], 28, "limit of 1024"),
        ("risk = 2", "risk = -1", 11, "not a risk"),
        ("risk = 2", "risk = nan", 11, "not a risk"),
        ("risk = 2", "risk = inf", 11, "not a risk"),
        ("1Gbit", "0bit", 12, "not a rate"),
        ("capacity = \"1Gbit\"", "", 27, "no link has a capacity"),
        ("1Mbit", "-1Mbit", 26, "not a rate"),
        ("1Mbit", "9Tbit", 26, "not a rate"),
        ("delta = 0.5", "delta = 1", 28, "up to 0.95"),
        ("delta = 0.5", "max_seconds = 0", 28, "max_seconds"),
        ("[reservations]\ndelta = 0.5", "", 24, "add [reservations]"),
        ("10.2.0.0/16", "11.2.0.0/16", 25, "no [[trust]] has"),
        ("\"10.2.0.0/16\"", "\"10.2.0.0/16\", \"10.2.0.0/16\"", 25, "has a route already"),
        (rate, "", 24, "\"path\" is missing"),
        (rate, "rate = \"1Mbit\"\npath = [\"c\"]", 24, "remove `path`"),
        (rate, "rate = \"1Mbit\"\nrounds = 2", 24, "remove them"),
        (rate, "rate = \"1Mbit\"\navoid = [\"a b\"]", 27, "not a name"),
        (rate, "split = \"flows\"\nvia = [\"c\"]", 24, "remove `via`"),
        (rate, "split = \"flows\"\nsession_rate = \"nan\"", 27, "not a rate"),
        (rate, "split = \"flows\"\nrounds = 0", 27, "rounds"),
    ] {
        assert_refused(load(&[("b.toml", planned.replace(old, new).as_bytes())]), &format!("b.toml:{line}:"), words);
    }
}

#[test]
fn mistakes_in_a_configuration_are_placed_and_mended() {
    for (old, new, line, words) in [
        ("[realm]", "version = 2\nnew_key = 1\n[realm]", 1, "use a newer Waybill"),
        ("\"b.key\"", "\"c.key\"", 2, "cannot read c.key"),
        ("\"b.key\"", &format!("\"{SECRET}\""), 2, "looks like a key"),
        ("neighbor", "neighbour", 7, "did you mean \"neighbor\"?"),
        ("interface = \"eth0\"\n", "", 4, "\"interface\" is missing"),
        ("\"west\"\n", "west\n", 5, "not valid TOML"),
        ("\"west\"\n", "“west”\n", 5, "plain quotes"),
        ("\"west\"\n", "\"local\"\n", 5, "own gateway"),
        ("\"west\"\n", "\"../west\"\n", 5, "cannot name a port"),
        ("\"east\"\n", "\"west\"\n", 9, "two ports are named"),
        ("eth1", "eth0", 10, "an interface of its own"),
        ("eth1", "a-name-that-is-too-long", 10, "1 to 15 characters"),
        (WEST_ID, &WEST_ID[1..], 7, "has 63 digits"),
        (WEST_ID, "d5773614…", 7, "not a hex digit"),
        (WEST_ID, &"f".repeat(64), 7, "not a point on the P-256 curve"),
        (WEST_ID, OWN_ID, 7, "own ID"),
        ("\"eth0\"", "\"eth0\"\nmtu = -1", 7, "from 64 to 65535"),
        ("\"eth0\"", "\"eth0\"\nmtu = \"1500\"", 7, "without quotes"),
        ("\"eth0\"", "\"eth0\"\nbackend = \"dpdk\"", 7, "use one of \"auto\""),
        ("\"eth1\"", "\"eth1\"\nmtu = 100", 25, "needs 140 bytes"),
        ("0/0", "7/8", 13, "write \"0/8\" for the prefix, or \"7/32\""),
        ("0/0", "0/33", 13, "not a vnode prefix"),
        ("[\"east\"]", "[\"eats\"]", 15, "did you mean \"east\"?"),
        ("[\"east\"]", "\"east\"", 15, "write a list"),
        ("[[vnode]]", "[vnode]", 12, "[[name]]"),
        (", \"local\"", "", 24, "from = [\"local\"] and to = [\"east\"]"),
        ("[gateway]\naddresses = [\"10.0.0.1\"]\n", "", 20, "add [gateway]"),
        ("addresses = [\"10.0.0.1\"]", "", 16, "deliver to no address"),
        ("[gateway]", "[gateway]\nconsent_seconds = 86400", 17, "from 2 to 25200"),
        ("name = \"c\"", "name = \"c\"\nvnode = 0\nkey_prefix = \"0x80000000/1\"", 18, "does not cover vnode 0"),
        ("10.2.0.0/16\"", "10.2.0.1/16\"", 23, "write \"10.2.0.0/16\""),
        ("10.2.0.0/16\"", "::/0\", \"::/0\"", 23, "has a route already"),
        ("[\"c\"]", "[\"d\"]", 24, "no [[hop]] named \"d\""),
        ("[\"c\"]", "[\"c\"]\nbackups = [\"c\"]", 25, "a list of lists"),
        ("[\"c\"]", "[]", 24, "the path is empty"),
        ("[\"c\"]", &format!("{:?}", ["c"; 64]), 24, "limit of 63"),
        ("[gateway]", "[pipeline]\nworkers = 2\ncpus = [0]\n[gateway]", 18, "one CPU for each worker"),
        ("to = [\"east\"]", "to = [\"east\"]\nvia = []", 16, "`via` is empty"),
        ("[gateway]", "[guard]\ninside = ['10.0.0.0/8']\n[gateway]", 17, "interfaces, not addresses"),
        ("[gateway]", "[guard]\ninside = ['veth*']\n[gateway]", 17, "whole name"),
        ("[gateway]", "[guard]\nenable = false\n[gateway]", 17, "did you mean \"enabled\"?"),
        ("[gateway]", "[pipeline]\nhash = \"md5\"\n[gateway]", 17, "portable"),
    ] {
        assert!(ROUTER.contains(old), "{old}");
        assert_refused(load(&[("b.toml", ROUTER.replacen(old, new, 1).as_bytes())]), &format!("b.toml:{line}:"), words);
    }
}

#[test]
fn an_exception_that_holds_a_whole_prefix_is_warned_of() {
    let warns = |except: &str| {
        let config = load(&[("b.toml", format!("{ROUTER}[guard]\nexcept = ['{except}']").as_bytes())]).unwrap();
        config.warnings.iter().any(|warning| warning.contains("unguarded"))
    };
    assert_eq!(["10.2.7.0/24", "10.2.0.0/16", "10.0.0.0/24"].map(warns), [false, true, true]);
}

#[test]
fn a_stores_path_must_name_a_file() {
    for path in ["", "."] {
        let text = format!(
            "[store]\npath = '{path}'\n[[port]]\nname = 'p'\ninterface = 'eth0'\n[rbf]\ncertifiers = ['{}']",
            waybill_crypto::signature::SigningSecret::generate().public_key()
        );
        assert_refused(load(&[("b.toml", text.as_bytes())]), "b.toml:2:", "does not name a file");
    }
}

#[test]
fn an_empty_via_is_refused_in_a_policy_file_and_still_read_from_a_store() {
    let source = waybill_settings::source::Source::of("policy.toml", "[[outbound]]\nvia = []\n");
    assert!(
        waybill_icing::policy_file::parse(&source).is_err_and(|error| error.to_string().starts_with("policy.toml:2:"))
    );
    assert!(waybill_icing::policy_file::parse_stored(&source).is_ok());
}

#[test]
fn mistakes_in_files_are_named_without_showing_a_secret() {
    let with_typo = format!("\n{}O{}", &SECRET[..40], &SECRET[41..]);
    for (name, bytes, place, words) in [
        ("b.key", &SECRET.as_bytes()[..63], "b.key:1:1:", "63 hex digits"),
        ("b.key", with_typo.as_bytes(), "b.key:2:41:", "not a hex digit"),
        ("b.key", &[b'0'; 64], "b.key:1:1:", "not a P-256 secret"),
        ("b.key", &[b'1'; 5000], "b.key:", "longer than the limit"),
        ("b.vnode", SECRET.as_bytes(), "b.vnode:1:1:", "a vnode key is 32 hex digits"),
        ("b.vnode", format!("{} 7/32", &SECRET[..32]).as_bytes(), "b.toml:", "the key of 7/32, and not of 0/0"),
        ("b.vnode", format!("{} {}/", &SECRET[..32], &SECRET[32..]).as_bytes(), "b.vnode:1:33:", "a vnode prefix"),
        ("b.toml", SECRET.as_bytes(), "b.toml:1:", "not valid TOML"),
        ("b.toml", b"\na = '\xe9'\n", "b.toml:2:6:", "save the file as UTF-8"),
        ("b.toml", b"[\0r\0", "b.toml:1:2:", "UTF-16 without a byte-order mark"),
        ("b.toml", b"", "b.toml:1:1:", "\"realm\" is missing"),
    ] {
        assert_refused(load(&[(name, bytes)]), place, words);
    }
}

#[test]
fn files_load_as_editors_save_them() {
    let utf16 = |text: &str| {
        format!("\u{feff}{}", text.replace('\n', " \t\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let router = utf16(&ROUTER.replace(WEST_ID, &WEST_ID.to_uppercase()));
    let config = load(&[("b.toml", &router), ("b.key", &utf16(&format!("{}\n\n", SECRET.to_uppercase())))]).unwrap();
    assert_eq!([config.realm.id().to_string(), config.ports[0].neighbor[0].to_string()], [OWN_ID, WEST_ID]);
}

#[test]
fn routes_with_the_same_hops_share_one_sender() {
    let config =
        load(&[("b.toml", format!("{ROUTER}[[route]]\nto = [\"fd00::/8\"]\npath = [\"c\"]").as_bytes())]).unwrap();
    let gateway = config.gateway.unwrap();
    assert_eq!((gateway.paths.len(), gateway.route_list.len() - gateway.handle_pools.len()), (1, 2));
}

#[test]
fn a_pinned_path_replaces_the_shortest_in_both_directions() {
    let topology = load_lab(LAB).unwrap();
    assert_eq!(
        [topology.paths_from(0), topology.paths_from(2)],
        [[vec![0, 1], vec![0, 1, 2]], [vec![2, 1, 0], vec![2, 1]]]
    );
    assert_eq!(Topology::from_argument("ring:5", None, None).unwrap().paths_from(0)[2], [0, 4, 3]);
}

#[test]
fn mistakes_in_a_lab_are_placed_and_mended() {
    for (old, new, place, words) in [
        ("\"c\"]", "\"c\", \"a\"]", "lab.toml:1:", "two nodes are named"),
        ("\"c\"]", "\"c\", \"d e\"]", "lab.toml:1:", "cannot name a node"),
        ("\"c\"]", "\"c\", \"d\"]", "lab.toml:", "a cannot reach d"),
        ("[\"a\", \"b\"]", "[\"a\", \"x\"]", "lab.toml:3:", "no node \"x\""),
        ("[\"a\", \"b\"]", "[\"a\", \"a\"]", "lab.toml:3:", "two different nodes"),
        ("[\"a\", \"c\"]", "[\"b\", \"a\"]", "lab.toml:7:", "have a link already"),
        ("[[link]]\nbetween = [\"a\", \"b\"]\n", "", "lab.toml:7:", "a and b have no link"),
        ("[[path]]", "[[path]]\nnodes = []\n[[path]]", "lab.toml:9:", "from one node to another"),
    ] {
        assert_refused(load_lab(&LAB.replacen(old, new, 1)), place, words);
    }
    let refusal = |argument| Topology::from_argument(argument, None, None).map_err(|error| error.to_string());
    assert_refused(refusal("line:28"), "line:28:", "an MTU of 1500 allows 27");
    assert_refused(refusal("ring:2"), "\"ring:2\"", "from 3 to 250");
    assert_refused(refusal("star:4"), "\"star:4\"", "line:N, ring:N");
}

proptest! {
    #![proptest_config(waybill_testing::seeded(200))]

    #[test]
    fn no_edit_causes_a_panic(edits in prop::collection::vec((any::<usize>(), 0..12usize, "[\\[\\]\"=,\n0-9a-c/é{}.-]{0,3}"), 1..4)) {
        let edit = |text: &str| {
            let mut letters: Vec<_> = text.chars().collect();
            for (at, removed, added) in &edits {
                let at = at % letters.len();
                letters.splice(at..(at + removed).min(letters.len()), added.chars());
            }
            String::from_iter(letters)
        };
        let errors = [load(&[("b.toml", edit(ROUTER).as_bytes())]).err(), load_lab(&edit(LAB)).err()];
        prop_assert!(errors.iter().flatten().all(|error| error.contains("; ")), "{:?}", errors);
    }
}
