//! Address cookies, which show that a sender receives at its address, and a rate limit for each sender.
//!
//! A request must repeat a cookie that an earlier reply gave that address. So no one can spend another's allowance, and a
//! forged source gets a reply that is no longer than the request.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;

use ipnet::IpNet;
use lru::LruCache;
use subtle::ConstantTimeEq;
use waybill_wire::bucket::Bucket;
use waybill_wire::codec::Codec;
use waybill_wire::time::UnixTime;
use zeroize::Zeroizing;

use super::message::{Cookie, Head, Reply, Request, is_privileged, is_reply};
use super::refusal::Refusal;

const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const COOKIE_SECONDS: u32 = 3600;
/// The maximum age of a cookie in a bind request, where it is the only proof of the address.
const BIND_COOKIE_SECONDS: u32 = 30;
/// The rate of first cookies, for one address and for all. Each may cost a certifier a signature.
const CHALLENGES_PER_SECOND: [u32; 2] = [50, 5000];
/// Whoever has one IPv6 address has its whole /64, which gets this many times the rate.
const SUBNET_FACTOR: u32 = 16;
/// This many steps of analysis are charged as one more request.
const STEPS_PER_REQUEST: usize = 1000;
/// Each further group of this many signatures, after the first group, is charged as one more request.
const SIGNATURES_PER_REQUEST: usize = 4;

pub enum GateResult {
    Admitted(Head, Box<Request>),
    Answered(Head, Box<Reply>),
    /// It gets no reply.
    Ignored(Refusal),
}

pub struct CookieGate {
    key: Zeroizing<[u8; 32]>,
    per_second: u32,
    clients: LruCache<IpNet, Bucket>,
    unverified: LruCache<IpNet, Bucket>,
    challenges: Bucket,
}

/// The rate limits for an address: its own, and for IPv6 also its /64's.
fn limits_for(address: IpAddr, rate: u32) -> impl Iterator<Item = (IpNet, Bucket)> {
    let subnet =
        address.is_ipv6().then(|| (IpNet::new_assert(address, 64).trunc(), rate.saturating_mul(SUBNET_FACTOR)));
    std::iter::once((address.into(), rate))
        .chain(subnet)
        .map(|(prefix, rate)| (prefix, Bucket::for_events(rate, 2 * rate)))
}

fn take(table: &mut LruCache<IpNet, Bucket>, address: IpAddr, rate: u32, now: UnixTime) -> bool {
    limits_for(address, rate).all(|(prefix, fresh)| table.get_or_insert_mut(prefix, || fresh).take_one(now))
}

impl CookieGate {
    pub fn new(key: [u8; 32], per_second: u32) -> Self {
        let challenges = Bucket::for_events(CHALLENGES_PER_SECOND[1], CHALLENGES_PER_SECOND[1]);
        let [clients, unverified] = [(); 2].map(|()| LruCache::sparse(MAX_CLIENTS));
        Self { key: key.into(), per_second, clients, unverified, challenges }
    }

    pub fn set_rate(&mut self, per_second: u32) {
        if std::mem::replace(&mut self.per_second, per_second) != per_second {
            self.clients.clear();
        }
    }

    /// A cookie fetched from an unprivileged port is not valid from a privileged one.
    fn cookie(&self, sender: SocketAddr, second: u32) -> Cookie {
        let mut cookie = Cookie::default();
        let (time, tag) = cookie.split_at_mut(4);
        time.copy_from_slice(&second.to_be_bytes());
        let holder = (sender.ip(), is_privileged(sender));
        blake3::Hasher::new_keyed(&self.key).update(&(holder, second).to_bytes()).finalize_xof().fill(tag);
        cookie
    }

    /// The cookie's age in seconds, if it is genuine.
    fn age(&self, cookie: &Cookie, sender: SocketAddr, now: UnixTime) -> Option<u32> {
        let second = u32::from_be_bytes(*cookie.first_chunk()?);
        bool::from(cookie.ct_eq(&self.cookie(sender, second))).then_some((now.seconds() as u32).wrapping_sub(second))
    }

    /// Checks a request's cookie and rate. The head in the result is the one to use for the reply.
    pub fn admit(&mut self, bytes: &[u8], sender: SocketAddr, now: UnixTime) -> GateResult {
        let Some((head, body)) = Head::split(bytes).ok().filter(|(_, body)| !is_reply(body)) else {
            return GateResult::Ignored(Refusal::Malformed);
        };
        let (from, age) = (sender.ip(), self.age(&head.cookie, sender, now).filter(|age| *age <= COOKIE_SECONDS));
        let head = Head { id: head.id, cookie: self.cookie(sender, now.seconds() as u32) };
        let answer = |reply| GateResult::Answered(head, Box::new(reply));
        let Some(age) = age else {
            let may_challenge =
                take(&mut self.unverified, from, CHALLENGES_PER_SECOND[0], now) && self.challenges.take_one(now);
            return if may_challenge { answer(Reply::AskAgain) } else { GateResult::Ignored(Refusal::RateLimited) };
        };
        if !take(&mut self.clients, from, self.per_second, now) {
            return answer(Reply::Refused { refusal: Refusal::RateLimited });
        }
        match Request::from_bytes(body) {
            Ok(Request::Bind { .. }) if age > BIND_COOKIE_SECONDS => answer(Reply::AskAgain),
            Ok(request) => {
                self.charge_requests(from, request.signatures().saturating_sub(1) / SIGNATURES_PER_REQUEST, now);
                GateResult::Admitted(head, Box::new(request))
            }
            Err(_) => answer(Reply::Refused { refusal: Refusal::Malformed }),
        }
    }

    /// Charges a long analysis to the client's rate limit.
    pub fn charge(&mut self, from: IpAddr, steps: usize, now: UnixTime) {
        self.charge_requests(from, steps / STEPS_PER_REQUEST, now);
    }

    fn charge_requests(&mut self, from: IpAddr, count: usize, now: UnixTime) {
        for (prefix, fresh) in limits_for(from, self.per_second).filter(|_| count > 0) {
            self.clients.get_or_insert_mut(prefix, || fresh).charge(now, count);
        }
    }
}
