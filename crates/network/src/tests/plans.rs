//! The paths and configurations that a description gives.

use std::collections::BTreeSet;

use proptest::prelude::*;
use waybill_config::router::RouterConfig;
use waybill_settings::source::Source;
use waybill_testing::seeded;
use waybill_wire::time::UnixTime;

use super::described;
use crate::compile::Compiled;
use crate::description::access::Via;
use crate::description::{Description, SiteId};
use crate::installation::{Installation, KEY_FILE, config_text};
use crate::plan::addresses::Announcements;
use crate::plan::{Plan, Role, scopes};
use crate::records::Records;
use crate::records::manifest::Manifest;
use crate::review::{self, Review};
use crate::simulation::Simulation;

const SITES: &str = "network = 'corp'
site = [
    { name = 'hq', endpoint = '192.0.2.1', serves = ['10.1.0.0/16'] },
    { name = 'ins1', endpoint = '192.0.2.2', tags = ['inspectors'] },
    { name = 'ins2', endpoint = '192.0.2.3', tags = ['inspectors'], deny = ['tcp/23'], allow = [{}] },
    { name = 'branch', serves = ['10.2.0.0/16'], announces = ['10.0.0.0/8'], tags = ['staff'] },
    { name = 'laptop', tags = ['staff'] },
]
";

fn joined(access: &str) -> Simulation {
    Simulation::new(&format!("{SITES}access = [{access}]"), 5, 1).unwrap()
}

fn plan_of(records: &Records) -> Plan<'_> {
    Plan::new(records.description(), records.members(), &Announcements::new())
}

fn paths(access: &str, ends: [&str; 2]) -> Vec<String> {
    let records = joined(access).first;
    let (plan, description) = (plan_of(&records), records.description());
    let words = |path: Vec<crate::plan::Hop>| {
        let word = |hop: &crate::plan::Hop| {
            description[hop.site].name.clone() + if hop.role == Role::Relay { "*" } else { "" }
        };
        path.iter().map(word).collect::<Vec<_>>().join(" ")
    };
    plan.paths(ends.map(|name| description.find(name).unwrap()), [None; 2]).into_iter().map(words).collect()
}

#[test]
fn a_tag_gives_backups_and_nat_gives_relays() {
    let inspected = "{ from = ['staff'], to = ['hq'], via = ['inspectors'] }";
    assert_eq!(paths(inspected, ["laptop", "hq"]), ["laptop ins1 hq", "laptop ins2 hq"]);
    assert_eq!(paths(inspected, ["laptop", "branch"]), [""; 0]);
    let narrower = format!("{inspected}, {{ from = ['hq'], to = ['laptop'], via = ['ins2'] }}");
    assert_eq!(paths(&narrower, ["laptop", "hq"]), ["laptop ins2 hq"]);
    let hidden = paths("{ from = ['staff'], to = ['staff'] }", ["laptop", "branch"]);
    assert_eq!(hidden, ["laptop branch", "laptop hq* branch", "laptop ins1* branch"]);
}

#[test]
fn a_site_announces_only_what_it_may_and_nothing_of_anothers() {
    let records = joined("").first;
    let routes =
        ["10.9.0.0/16", "10.1.2.0/24", "10.1.0.0/16", "192.168.0.0/24", "0.0.0.0/0"].map(|it| it.parse().unwrap());
    let announcements = [(4, routes.into()), (5, vec!["10.8.0.0/16".parse().unwrap()])].into();
    let plan = Plan::new(records.description(), records.members(), &announcements);
    assert_eq!([3, 4].map(|site| plan.addresses.announced_by(SiteId(site))), [&routes[..1], &[]]);
}

#[test]
fn a_mistake_has_its_line_and_its_mend() {
    let entry = |rest: &str| format!("{SITES}[[access]]\nfrom = ['hq']\n{rest}");
    let opposite =
        "to = ['laptop']\nvia = ['ins1', 'ins2']\n[[access]]\nfrom = ['hq']\nto = ['laptop']\nvia = ['ins2', 'ins1']";
    for (text, words) in [
        (entry("to = ['lapto']"), [":11:", "\"laptop\""]),
        (entry("to = []"), [":11:", "list a site"]),
        (entry("to = ['laptop']\nservices = []"), [":12:", "remove `services`"]),
        (entry("to = ['laptop']\nvia = ['inspector']"), [":12:", "\"inspectors\""]),
        (entry(opposite), [":13:", "in one order"]),
        (SITES.replace("'laptop'", "'HQ'"), [":7:", "rename one"]),
        (SITES.replace("'staff'", "'hq'"), [":6:", "rename the tag"]),
        (SITES.replace("network = 'corp'", ""), ["corp.toml", "network = \"corp\""]),
    ] {
        let checked = Description::of_network(Source::of("corp.toml", &text))
            .and_then(|it| review::check(&it, &Manifest::next(&joined("").first, &it, UnixTime::default())?.members));
        let error = checked.unwrap_err().to_string();
        assert!(words.iter().all(|word| error.contains(word)), "{error}");
    }
}

#[test]
fn a_review_names_the_changes_that_cut_a_site_off() {
    let entry = "[[access]]\nfrom = ['laptop']\nto = ['hq']\n";
    let records = Simulation::new(&format!("{SITES}{entry}"), 5, 1).unwrap().first;
    let cut_off = |text: String| {
        let description = described(&text);
        let members = Manifest::next(&records, &description, UnixTime::default()).unwrap().members;
        Review::of(&records, &description, &members).cut_off.join("\n")
    };
    assert_eq!(cut_off(SITES.replace("192.0.2.2", "192.0.2.9") + entry), "");
    assert!(cut_off(SITES.replace("192.0.2.", "192.0.3.") + entry).contains("one endpoint at a time"));
    assert!(cut_off(SITES.replace("'ins1'", "'ins3'") + entry).contains("ins1 has joined"));
    let new = SITES.replace("site = [", "site = [{ name = 'new', endpoint = '192.0.2.9' },");
    assert!(cut_off(format!("{new}{entry}via = ['new']")).contains("laptop would have no path to hq"));
}

#[test]
fn a_review_names_what_changes_in_a_site_and_what_looks_wrong() {
    let records = joined("").first;
    let text = SITES.replace("'corp'", "'crop'").replace("10.1.0.0/16", "192.0.2.0/31").replace("tcp/23", "tcp/24");
    let description = described(&(text + "access = [{ from = ['hq'], to = ['172.16.0.0/24'], via = ['inspectors'] }]"));
    let members = Manifest::next(&records, &description, UnixTime::default()).unwrap().members;
    let Review { changes, warnings, .. } = Review::of(&records, &description, &members);
    let expected =
        ["crop.internal", "hq no longer has 10.1.0.0/16", "hq now has", "ins2 runs its functions with other"];
    let expected =
        expected.into_iter().chain(["ins1 and ins2 run different", "no site has 172.16.0.0/24", "the endpoint of hq"]);
    let all = [changes, warnings].concat();
    assert!(all.len() == 7 && all.iter().zip(expected).all(|(line, words)| line.contains(words)), "{all:?}");
}

fn any_access() -> impl Strategy<Value = String> {
    let hosts = || prop::sample::subsequence(&["hq", "ins1", "staff", "laptop", "10.1.2.0/24", "10.0.0.0/8"][..], 1..3);
    let via = prop::sample::subsequence(&["inspectors", "ins2", "hq", "branch"][..], 0..3);
    let entry = (hosts(), hosts(), via)
        .prop_map(|(from, to, via)| format!("{{ from = {from:?}, to = {to:?}, via = {via:?} }},"));
    prop::collection::vec(entry, 0..4).prop_map(|entries| entries.concat().replace(", via = []", ""))
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn both_ends_find_the_same_paths_and_each_meets_every_entry(access in any_access()) {
        let records = joined(&access).first;
        let plan = plan_of(&records);
        for (ends, scope) in plan.pairs().flat_map(|ends| scopes(&plan.named_prefixes(ends)).map(|it| (ends, it)).collect::<Vec<_>>()) {
            let (paths, mut back) = (plan.paths(ends, scope), plan.paths([ends[1], ends[0]], [scope[1], scope[0]]));
            back.iter_mut().for_each(|path| path.reverse());
            prop_assert_eq!(&paths, &back);
            for (path, (entry, is_forward)) in paths.iter().flat_map(|path| plan.entries(ends, scope).into_iter().map(move |it| (path, it))) {
                let Via::Steps(steps) = &plan.description.access[entry].via else { unreachable!() };
                let mut readers: Vec<_> = path.iter().filter(|hop| hop.role == Role::Inspector).map(|hop| hop.site).collect();
                prop_assert_eq!(readers.iter().chain(&ends).collect::<BTreeSet<_>>().len(), readers.len() + 2);
                (!is_forward).then(|| readers.reverse());
                let (mut readers, mut steps) = (readers.iter(), steps.iter().filter(|step| !step.iter().all(|site| ends.contains(site))));
                prop_assert!(steps.all(|step| readers.any(|site| step.contains(site))), "{:?}", path);
            }
        }
    }

    #[test]
    fn every_site_loads_what_it_is_given_at_each_step_of_a_change(old in any_access(), new in any_access()) {
        let ([old, new], directory) = ([&old, &new].map(|it| joined(it)), tempfile::tempdir().unwrap());
        let plans = [plan_of(&old.first), plan_of(&new.first)];
        for (site, simulated) in new.first.description().sites().iter().zip(&new.sites) {
            let key = hex::encode(*simulated.secret.expose());
            waybill_settings::save::replace(&directory.path().join(KEY_FILE), &key, waybill_settings::save::PRIVATE).unwrap();
            let source = Source::of(directory.path().join("waybill.toml").to_str().unwrap(), &config_text(new.first.id, &site.name));
            let installation = Installation::of(&source).unwrap().unwrap();
            for (plans, sending, is_closed) in [(&plans[..], 0, false), (&plans, 1, false), (&plans[1..], 0, false), (&plans[1..], 0, true)] {
                let whole = installation.with_tables(&Compiled::new(plans, sending, &site.name, &source).unwrap(), is_closed).unwrap();
                let outcome = RouterConfig::parse(&whole, None).map(|config| config.warnings).map_err(|it| it.to_string());
                prop_assert_eq!(outcome, Ok(Vec::new()), "{}", whole.text());
            }
        }
    }
}
