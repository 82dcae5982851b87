//! Networks that are run from one description, in the running daemon.

mod access;
mod corp;
mod diagnosis;
mod evidence;
mod keys;
mod reach;

use crate::harness::{Case, Need};

pub fn cases() -> Vec<Case> {
    let needs = [Need::Root, Need::OpenTun, Need::Program("ip"), Need::Program("nft")];
    let cases =
        [access::cases(), diagnosis::cases(), evidence::cases(), keys::cases(), reach::cases()].into_iter().flatten();
    cases.map(|case| case.in_lab("line:2 --backend packet").needs(&needs)).collect()
}
