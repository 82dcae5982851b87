//! The paper's six policies, from config/groups, as group A's.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use super::{A1, A2, B1, B2, C1, Flow, Guest, H1, H2, set_policy};
use crate::shell::{PATIENCE, wait_until};

pub fn all_six_hold_over_icing() {
    all_six_hold("10MB", 10_000_000);
}

pub fn all_six_hold_over_ip() {
    all_six_hold("1GB", 1_000_000_000);
}

fn example(name: &str) -> String {
    std::fs::read_to_string(format!("config/groups/{name}.policy")).unwrap()
}

fn all_six_hold(quota: &str, bytes: u64) {
    set_policy(&[H1], &example("isolation"));
    Flow::new(A2, A1, 22).assert_passes();
    [B1, B2, C1].into_iter().for_each(|stranger| Flow::new(stranger, A1, 22).assert_blocked());

    set_policy(&[H1], &example("service"));
    [B1, B2].into_iter().for_each(|client| Flow::new(client, A1, 80).assert_passes());
    [(B1, 81), (C1, 80), (A2, 80)].into_iter().for_each(|(from, port)| Flow::new(from, A1, port).assert_blocked());

    set_policy(&[H1], &example("rate-limit"));
    a_rate_holds_at_its_sources();

    H1.ok("waybill guest add a1 --interface to-a1 --group A --address 10.80.1.1,fd80:0:0:1::1 --rate 4Mbit");
    set_policy(&[H1], &example("fair-share"));
    groups_share_equally();

    // The last two go by the day, which must not turn meanwhile.
    set_clocks(12);
    set_policy(&[H1], &example("quota").replace("1GB", quota));
    a_quota_ends_a_transfer(bytes);

    set_policy(&[H1], &example("timed"));
    Flow::new(B1, A1, 873).assert_blocked();
    set_clocks(23);
    Flow::new(B1, A1, 873).assert_passes();
    Flow::new(A2, A1, 873).assert_blocked();
}

fn set_clocks(hour: u64) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let ahead = (86_400 + hour * 3600 - now % 86_400) % 86_400;
    for host in [H1, H2] {
        host.restart_with_clock(&format!("+{ahead}"));
    }
}

/// Each guest sends so many kilobytes a millisecond to a1, while `watch` looks at how many have come from each.
fn under_floods<const N: usize>(guests: [Guest; N], pace: usize, watch: impl FnOnce(&dyn Fn() -> [u64; N])) {
    let (flows, counts, is_over) =
        (guests.map(|guest| Flow::new(guest, A1, 0)), [(); N].map(|()| AtomicU64::new(0)), AtomicBool::new(false));
    let start = Instant::now();
    let goes_on = || !is_over.load(Ordering::Relaxed) && start.elapsed() < 2 * PATIENCE;
    std::thread::scope(|scope| {
        for (flow, count) in flows.iter().zip(&counts) {
            scope.spawn(|| {
                while goes_on() {
                    (0..pace).for_each(|_| flow.send(&[0; 972]));
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
            scope.spawn(|| {
                while goes_on() {
                    count.fetch_add(flow.receiver.recv(&mut [0; 1000]).is_ok().into(), Ordering::Relaxed);
                }
            });
        }
        watch(&|| counts.each_ref().map(|count| count.load(Ordering::Relaxed)));
        is_over.store(true, Ordering::Relaxed);
    });
}

/// A busy machine can only make it less.
fn a_rate_holds_at_its_sources() {
    let start = Instant::now();
    under_floods([B1, B2], 100, |kilobytes| {
        [B1, B2].into_iter().for_each(|source| source.await_drop("rate_limit", || {}));
        wait_until("25 MB have come", || kilobytes().iter().sum::<u64>() > 25_000);
        let (bits, seconds) = (8000.0 * kilobytes().iter().sum::<u64>() as f64, start.elapsed().as_secs_f64());
        assert!(bits < 1.05 * 100e6 * (seconds + 0.2), "{bits} bits in {seconds} s");
    });
}

fn groups_share_equally() {
    under_floods([C1, B1, B2], 3, |kilobytes| {
        wait_until("C has as much of a megabyte as both of B", || {
            let before = kilobytes();
            let since = || [0, 1, 2].map(|at| kilobytes()[at] - before[at]);
            wait_until("a megabyte has come", || since().iter().sum::<u64>() > 1000);
            let [c, b1, b2] = since();
            (0.9..1.1).contains(&(c as f64 / (b1 + b2) as f64)) && b1.min(b2) > 100
        });
    });
}

fn a_quota_ends_a_transfer(quota: u64) {
    let listener = A1.node().inside(|| TcpListener::bind((A1.address(), 5000))).unwrap();
    let mut sender = B1.node().inside(|| TcpStream::connect((A1.address(), 5000))).unwrap();
    let (mut receiver, _) = listener.accept().unwrap();
    std::thread::spawn(move || while sender.write_all(&[0; 1 << 16]).is_ok() {});
    std::thread::spawn(move || while receiver.read(&mut [0; 1 << 16]).is_ok() {});
    let used = || A1.details()["statistics"][0]["vm_level"].as_u64().unwrap_or(0);
    wait_until("the quota is used", || used() >= quota);
    let flows = [B1, B2].map(|guest| Flow::new(guest, A1, 0));
    flows.iter().for_each(Flow::assert_blocked);
    // At most one tick's worth passes beyond it.
    let last = used();
    assert!(last < quota + 200_000_000, "{last}");
    flows[0].assert_blocked();
    assert_eq!(used(), last);
}
