//! The sync protocol, between simulated sites.

use std::time::Duration;

use proptest::prelude::*;
use waybill_crypto::realm::RealmSecret;
use waybill_testing::seeded;
use waybill_wire::link::SYNC_PREAMBLE;

use super::MINUTE;
use crate::description::SiteId;
use crate::records::rejection::Rejection;
use crate::records::signing;
use crate::simulation::{Simulation, hub_description};
use crate::sync::message::Frame;
use crate::token::Token;

fn network(sites: usize, joined: usize, seed: u64) -> Simulation {
    let mut simulation = Simulation::new(&hub_description(sites, 3, "icmp"), joined, seed).unwrap();
    simulation.run_until(Duration::from_secs(3), |_| false);
    simulation
}

#[test]
fn a_token_works_once_until_it_runs_out_or_is_withdrawn() {
    let mut simulation = network(8, 4, 1);
    let [used, withdrawn, late] = [4, 5, 6].map(|site| Token::parse(&simulation.token(site).to_text()).unwrap());
    assert_eq!(simulation.join(4, &used), Some(Ok(())));
    assert_eq!(simulation.join(7, &used), Some(Err(Rejection::Used)));
    simulation.submit(0, &signing::revocation(simulation.records(0), SiteId(5), &simulation.signing_key));
    assert_eq!(simulation.join(5, &withdrawn), Some(Err(Rejection::Outdated)));
    simulation.run_until(MINUTE * 2, |_| false);
    assert_eq!(simulation.join(6, &late), Some(Err(Rejection::Expired)));
    simulation.await_agreement(0);
    assert_eq!(simulation.records(3).site_with(simulation.sites[4].secret.id()), Some(SiteId(4)));
}

#[test]
fn another_network_at_the_same_endpoint_cannot_take_a_joiner() {
    let (token, mut other) = (network(5, 4, 1).token(4), network(5, 4, 2));
    assert_eq!(other.join(4, &token), None);
}

#[test]
fn a_revoked_site_learns_nothing_more() {
    let mut simulation = network(6, 6, 1);
    simulation.submit(1, &signing::revocation(simulation.records(1), SiteId(5), &simulation.signing_key));
    simulation.await_agreement(1);
    simulation.apply(0, &hub_description(6, 3, "tcp/80")).unwrap();
    simulation.run_until(MINUTE, |_| false);
    assert_eq!([4, 5].map(|site| simulation.records(site).manifest.version.serial), [2, 1]);
}

#[test]
fn a_site_catches_up_with_one_whose_key_it_has_never_seen() {
    let mut simulation = network(5, 5, 1);
    let stored = simulation.stop(4).unwrap();
    let next = RealmSecret::from_bytes(&[7; 32]).unwrap();
    simulation.at(2, |node, verifier, now| node.rotate(next.clone(), verifier, now)).unwrap().unwrap();
    simulation.sites[2].secret = next;
    simulation.await_agreement(2);
    simulation.apply(0, &hub_description(5, 3, "tcp/80")).unwrap();
    simulation.await_agreement(0);
    [0, 1].into_iter().for_each(|site| drop(simulation.stop(site)));
    simulation.start(4, stored);
    simulation.await_agreement(2);
}

#[test]
fn a_long_description_spreads_in_five_seconds_despite_loss() {
    let mut simulation = network(30, 30, 1);
    simulation.loss = 0.05;
    simulation.apply(29, &(hub_description(30, 3, "tcp/80") + &"# A comment.\n".repeat(8000))).unwrap();
    assert!(simulation.await_agreement(29) < Duration::from_secs(5));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn all_sites_agree_after_any_changes_stops_and_loss(
        seed: u64,
        loss in 0.0..0.3,
        steps in prop::collection::vec((0..4u8, 0..8usize, 0..1500u64), 1..12),
    ) {
        let (mut simulation, mut stopped, mut revoked) = (network(8, 8, seed), Vec::new(), Vec::new());
        simulation.loss = loss;
        for (kind, site, pause) in steps {
            let is_running = simulation.sites[site].node.is_some() && !revoked.contains(&site);
            match kind {
                0 if is_running => simulation.apply(site, &hub_description(8, 3, &format!("tcp/{}", pause + 1))).unwrap(),
                1 if is_running => stopped.push((site, simulation.stop(site).unwrap())),
                2 if is_running && site < 6 && !revoked.contains(&(6 + site % 2)) => {
                    let target = 6 + site % 2;
                    simulation.submit(site, &signing::revocation(simulation.records(site), SiteId(target), &simulation.signing_key));
                    revoked.push(target);
                }
                _ => stopped.pop().into_iter().for_each(|(site, records)| simulation.start(site, records)),
            }
            simulation.run_until(Duration::from_millis(pause), |_| false);
        }
        stopped.into_iter().for_each(|(site, records)| simulation.start(site, records));
        simulation.await_agreement(0);
        prop_assert!(revoked.iter().all(|site| simulation.records(0).is_revoked(simulation.sites[*site].secret.id())));
    }

    #[test]
    fn no_datagram_changes_a_node_or_gets_a_longer_answer(
        datagrams in prop::collection::vec((0..6u8, prop::collection::vec(any::<u8>(), 0..100)), 200),
    ) {
        let mut simulation = network(4, 1, 1);
        let (call, digest) = (Frame::call(simulation.first.id, [1; 16]).emit(), simulation.first.digest);
        for datagram in datagrams.iter().map(|(kind, rest)| [&SYNC_PREAMBLE[..], &[*kind], rest].concat()).chain([call]) {
            let answers = simulation.at(0, |node, verifier, now| {
                node.handle_datagram(std::net::SocketAddr::from(([192, 0, 2, 1], 1)).into(), &datagram, verifier, now);
                node.take_transmits()
            });
            prop_assert!(answers.unwrap().iter().map(|it| it.bytes.len()).sum::<usize>() <= datagram.len());
        }
        prop_assert_eq!(simulation.records(0).digest, digest);
    }
}
