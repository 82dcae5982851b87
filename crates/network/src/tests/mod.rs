mod plans;
mod records;
mod spreading;

use std::time::Duration;

use waybill_settings::source::Source;

use crate::description::{Description, SiteId};
use crate::records::Records;
use crate::simulation::Simulation;
use crate::token::Token;

const MINUTE: Duration = Duration::from_secs(60);

fn described(text: &str) -> Description {
    Description::of_network(Source::of("corp.toml", text)).unwrap()
}

impl Simulation {
    fn records(&self, site: usize) -> &Records {
        self.sites[site].node.as_ref().unwrap().records()
    }

    fn token(&self, site: usize) -> Token {
        Token::new(self.records(0), [SiteId(0), SiteId(site)], &self.signing_key, self.now().time + MINUTE)
    }

    #[track_caller]
    fn submit(&mut self, site: usize, record: &[u8]) {
        self.at(site, |node, verifier, _| node.add_record(record, verifier)).unwrap().unwrap();
    }

    #[track_caller]
    fn await_agreement(&mut self, site: usize) -> Duration {
        self.run_until(MINUTE, |simulation| simulation.agrees_with(site)).unwrap()
    }
}
