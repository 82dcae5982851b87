//! Inspection sites in the running daemon.

mod network;
mod policy;
mod redundancy;
mod tools;

use crate::harness::{Case, Need};

pub fn cases() -> Vec<Case> {
    let needs = [Need::Root, Need::OpenTun, Need::Program("ip"), Need::Program("nft"), Need::Program("python3")];
    let with_daemons = [policy::cases(), redundancy::cases(), tools::cases()].into_iter().flatten();
    with_daemons
        .map(|case| case.in_lab("line:2 --backend packet").needs(&needs))
        .chain(policy::offline_cases())
        .collect()
}
