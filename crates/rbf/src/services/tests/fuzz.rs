//! The fuzz target for a certifier, its cookie gate and its grants, whose clients' requests are changed.

use waybill_testing::FuzzTarget;
use waybill_testing::script::{Liar, Script, lies};

use super::*;
use crate::services::cookie_gate::{CookieGate, GateResult};
use crate::services::dns;
use crate::services::granter::Grants;
use crate::services::message::{Head, Request};
use crate::services::statements::GrantPolicy;

const CAPABILITY: &str = "let Sender = 0.0.0.0\nif (packet.source == Sender)\n    sendto 10.0.2.1";

fn conversation(rce: &mut Rce) -> Vec<Request> {
    let [host, ids] = [(1, HOST), (2, IDS)]
        .map(|(key, address)| rce.bind(SigningSecret::from_bytes(&[key; 32]), ip(address)).unwrap());
    let (web, now) = (name("web.example"), rce.now);
    let apply = |proposal: Proposal, hosts: &[&Host]| Application {
        parties: hosts.iter().map(|host| host.sign(&proposal, HOUR)).collect(),
        proposal,
    };
    let policy = |made| {
        KeySigned::by(
            &host.secret,
            GrantPolicy { name: web.clone(), made, lease: HOUR / 60, most: 2, denied: Vec::new() },
        )
    };
    let template = Proposal { is_template: true, name: Some(web.clone()), ..host.propose(CAPABILITY, now) };
    vec![
        Request::Bind { bind_request: KeySigned::by(&host.secret, BindRequest { address: host.address }) },
        Request::Certify { application: apply(host.propose(BEHIND_IDS, now), &[&host, &ids]), policy: None },
        Request::Certify { application: apply(template, &[&host]), policy: Some(policy(now)) },
        Request::Grant { name: web.clone() },
        Request::SetGrantPolicy { policy: policy(now + Duration::from_secs(1)) },
        Request::Grant { name: web.clone() },
    ]
}

/// A listing that is changed on its way to the name server, and then the input as a query.
pub const NAMES: FuzzTarget = FuzzTarget {
    name: "names",
    run: |input| {
        let mut rce = Rce::new();
        let host = rce.host(HOST);
        let honest = rce.list(&host, "a.web.example", HOUR);
        for listing in Liar::new(Script::new(input)).pass(&honest).iter().chain([&honest]) {
            let _ = rce.publish(listing);
        }
        assert!(rce.as_name_server(|server| server.file(&name("example"))).is_some());
        assert!(rce.reply(input).is_none_or(|reply| reply[..2] == input[..2] && reply.len() <= 4096));
    },
    seeds: || {
        let query = |text| dns::query(&name(text), dns::RULE).to_vec().unwrap();
        [["a.web.example", "web.example", "ns.example", "example"].map(query).into(), lies(1)].concat()
    },
};

pub const CERTIFIER: FuzzTarget = FuzzTarget {
    name: "certifier",
    run: |input| {
        let (mut rce, mut grants, mut cookie_gate) = (Rce::new(), Grants::default(), CookieGate::new([1; 32], 1000));
        let mut script = Script::new(input);
        let (pause, mut liar, mut head) =
            (Duration::from_secs(script.byte().into()), Liar::new(script), Head { id: 1, cookie: [0; _] });
        cookie_gate.admit(input, privileged(ip(IDS)), rce.now);
        for request in conversation(&mut rce).iter().filter_map(|request| liar.pass(request)) {
            if let GateResult::Answered(greeting, _) =
                cookie_gate.admit(&Head { cookie: [0; _], ..head }.encapsulate(&request), privileged(ip(HOST)), rce.now)
            {
                head = greeting;
            }
            let GateResult::Admitted(_, request) =
                cookie_gate.admit(&head.encapsulate(&request), privileged(ip(HOST)), rce.now)
            else {
                continue;
            };
            let _ = rce.ask(ip(HOST), |certifier| match &*request {
                Request::Bind { bind_request } => certifier.bind(bind_request, true),
                Request::Certify { application, policy } => {
                    certifier.certify(application, policy.as_ref(), &mut Budget::default())
                }
                Request::SetGrantPolicy { policy } => certifier.set_grant_policy(policy),
                Request::Grant { name } => certifier.grant(name, &mut grants),
                _ => Err(Refusal::NotOffered),
            });
            rce.now = rce.now + pause;
            grants.expire(rce.now);
        }
    },
    seeds: || lies(2),
};

#[test]
fn the_certifier_target_takes_its_seeds_and_all_that_once_failed() {
    CERTIFIER.replay();
}

#[test]
fn the_names_target_takes_its_seeds_and_all_that_once_failed() {
    NAMES.replay();
}
