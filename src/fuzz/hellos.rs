//! The target for two neighbours' hellos, which are lost, repeated, and changed by someone who has the keys.

use std::sync::LazyLock;
use std::time::Duration;

use waybill_crypto::realm::LinkKeys;
use waybill_icing::control::fixtures::{SECRETS, START, id};
use waybill_icing::discovery::{HelloFrame, HelloProtocol, Source};
use waybill_testing::FuzzTarget;
use waybill_testing::script::{Script, step};
use waybill_wire::ethernet::Mac;
use waybill_wire::link::{HELLO_LEN, Hello};

const TIMEOUT: Duration = Duration::from_secs(2);

static KEYS: LazyLock<[LinkKeys; 2]> = LazyLock::new(|| [0, 1].map(|at| SECRETS[at].link_keys(id(1 - at)).unwrap()));

fn changed(mut hello: HelloFrame, changes: &[u8], keys: &LinkKeys) -> HelloFrame {
    hello.iter_mut().zip(changes).for_each(|(byte, change)| *byte ^= change);
    if let Ok((parsed, _)) = Hello::parse(&hello) {
        hello[..HELLO_LEN].copy_from_slice(&parsed.emit(&keys.send.tag(&parsed.body())));
    }
    hello
}

/// Whatever has happened, the two must find each other afterwards.
pub const HELLOS: FuzzTarget = FuzzTarget {
    name: "hellos",
    run: |input| {
        let (mut script, mut now, mut macs) = (Script::new(input), START, [Mac::default(); 2]);
        let mut sides = [0, 1].map(|at| HelloProtocol::new(vec![KEYS[at].clone()], TIMEOUT, 7 << (64 * at)));
        let mut said: [Vec<HelloFrame>; 2] = Default::default();
        while let Some((kind, pick, bytes)) = script.step() {
            let side = usize::from(kind & 1);
            let old = said[1 - side].iter().rev().cycle().nth(pick.into());
            match (kind >> 1 & 3, old.map(|hello| changed(*hello, &bytes, &KEYS[1 - side]))) {
                (0, _) => {
                    macs[side] = Mac([pick; 6]);
                    sides[side].restart(macs[side]);
                }
                (1, _) | (_, None) => said[side].extend(sides[side].poll(now)),
                (how, Some(hello)) => {
                    let other = if pick & 1 == 0 { Source::New(7) } else { Source::Known(7) };
                    let heard = sides[side].receive(&hello, if how == 3 { other } else { Source::Current }, now);
                    said[side].extend(heard.ok().and_then(|heard| heard.answer));
                }
            }
            now = now + Duration::from_millis(u64::from(kind >> 3).pow(2));
        }
        for first in [0, 1, 0, 1] {
            now = now + TIMEOUT;
            let mut hello = sides[first].poll(now);
            for side in [1 - first, first].repeat(3) {
                hello = hello.and_then(|hello| sides[side].receive(&hello, Source::Current, now).unwrap().answer);
            }
            assert_eq!(hello, None, "they never stop");
        }
        assert_eq!(sides.each_ref().map(HelloProtocol::neighbor_mac), [Some(macs[1]), Some(macs[0])]);
    },
    seeds: || vec![[(0, 1), (2, 0), (5, 0), (4, 0), (7, 1)].map(|(kind, pick)| step(kind, pick, &[])).concat()],
};
