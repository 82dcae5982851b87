//! Tokens, and the changing and revoking of keys.

use super::corp::*;
use crate::case;
use crate::harness::Case;
use crate::shell::{self, wait_until};

const ACCESS: &str = "[[access]]\nfrom = ['branch']\nto = ['payments']\n";

pub fn cases() -> Vec<Case> {
    vec![
        case!(a_token_works_once_and_a_revoked_key_never_again),
        case!(each_site_on_a_path_changes_its_key_without_loss),
        case!(the_networks_key_is_replaced_and_the_reserve_recovers_it),
    ]
}

fn a_token_works_once_and_a_revoked_key_never_again() {
    create(&(tables(&[HQ, BRANCH, PAYMENTS]) + ACCESS));
    [BRANCH, PAYMENTS].into_iter().for_each(|site| site.attach(site.number()));
    PAYMENTS.join();
    let [token, spare] = [(); 2].map(|()| BRANCH.token());
    BRANCH.refuses(&format!("join {} --out branch", &token[..token.len() - 3]), &["cut short"]);
    BRANCH.network(&format!("join {token} --out branch --wait 90"));
    BRANCH.refuses(&format!("join {token} --out thief --wait 90"), &["has been used"]);
    assert!(!shell::succeeds("test -e thief/realm.key"));
    BRANCH.refuses(&format!("join {token} --out branch"), &["has joined as branch already"]);
    HQ.refuses(&format!("join {spare} --out hq"), &["already the site hq"]);
    HQ.refuses("revoke hq", &["at another site"]);
    BRANCH.start();
    assert_eq!(shell::ok("grep -rlF $(cat branch/realm.key) ."), "./branch/realm.key");
    let [client, server] = BRANCH.connect(PAYMENTS, "10.5.0.1", 80);
    carry(&client, &server, b"before");

    HQ.network("revoke branch");
    HQ.await_spread();
    HQ.kill();
    PAYMENTS.kill();
    PAYMENTS.start();
    std::io::Write::write_all(&mut &client, b"after").unwrap();
    assert!(!BRANCH.pings("10.5.0.1"));
    server.set_nonblocking(true).unwrap();
    assert!(server.peek(&mut [0]).is_err());
    wait_until("the branch says why", || BRANCH.ok("waybill status").contains("have it invited, join again"));

    HQ.start();
    BRANCH.refuses(&format!("join {spare} --out thief --wait 90"), &["withdrawn"]);
    shell::ok("cp branch/realm.key thief/");
    BRANCH.refuses(&format!("join {} --out thief --wait 90", BRANCH.token()), &["has been revoked"]);
    BRANCH.kill();
    BRANCH.join();
    BRANCH.await_reach("10.5.0.1");
}

fn each_site_on_a_path_changes_its_key_without_loss() {
    start(&[BRANCH, PAYMENTS], &format!("{ACCESS}via = ['hq']\n"));
    BRANCH.await_reach("10.5.0.1");
    without_loss([BRANCH, PAYMENTS], || {
        for site in [BRANCH, HQ, PAYMENTS] {
            let old = site.status()["realm_id"].clone();
            let new = site.network("rotate")["realm_id"].clone();
            assert!(new != old && site.status()["realm_id"] == new);
        }
    });
    for site in [BRANCH, HQ] {
        site.kill();
        site.start();
    }
    BRANCH.await_reach("10.5.0.1");
}

fn the_networks_key_is_replaced_and_the_reserve_recovers_it() {
    start(&[BRANCH, PAYMENTS], "");
    let id = HQ.status()["network"]["network_id"].clone();
    shell::ok("cp hq/network.key first.key; mv hq/network-reserve.key .");
    HQ.network("rekey");
    HQ.await_spread();
    BRANCH.refuses("revoke hq --key first.key", &["has been replaced"]);
    // A thief takes the network over.
    shell::ok("cp hq/network.key stolen.key");
    BRANCH.network("rekey --key stolen.key");
    BRANCH.await_spread();
    HQ.refuses("apply corp.toml", &["has been replaced"]);
    HQ.network("rekey --key network-reserve.key");
    HQ.await_spread();
    BRANCH.refuses("revoke hq --key stolen.key", &["has been replaced"]);
    apply(&(tables(&[HQ, BRANCH, PAYMENTS]) + ACCESS));
    BRANCH.await_reach("10.5.0.1");
    assert_eq!(PAYMENTS.status()["network"]["network_id"], id);
}
