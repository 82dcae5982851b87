//! The classic BPF program that picks a datagram's socket by its source address.
//!
//! Each peer has one worker's socket, which keeps its datagrams in order. Strangers share the last socket, so that
//! their floods fill no buffer of a peer's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_JMP, BPF_K, BPF_LD, BPF_MISC, BPF_RET, SKF_NET_OFF, sock_filter};

use crate::socket_filter::instruction;

/// The kernel's limit for a program's size holds about this many. A peer past it shares the strangers' socket.
pub const MAX_ADDRESSES: usize = 1536;
/// The hashes are searched in sorted groups, since a conditional jump reaches only 255 instructions.
const GROUP_LEN: usize = 48;
const IPV4_SOURCE: i32 = SKF_NET_OFF + 12;
const IPV6_SOURCE: i32 = SKF_NET_OFF + 8;

/// A secret, so that no stranger can choose an address with a peer's hash.
#[derive(Clone, Copy)]
pub struct Multiplier(pub u32);

impl Multiplier {
    const fn odd(self) -> u32 {
        self.0 | 1
    }

    /// It has 31 bits, which the kernel compares in one instruction.
    fn hash(self, address: IpAddr) -> u32 {
        let mix = |hash: u32, word: &[u8; 4]| hash.wrapping_add(u32::from_be_bytes(*word)).wrapping_mul(self.odd());
        let hash = match address {
            IpAddr::V4(address) => mix(0, &address.octets()),
            IpAddr::V6(address) => address.octets().as_chunks().0.iter().fold(0, mix),
        };
        hash >> 1
    }
}

pub fn program(peers: impl Iterator<Item = IpAddr>, multiplier: Multiplier, workers: usize) -> Vec<sock_filter> {
    let plain = |code, k: i32| instruction(code, k, 0, 0);
    let load = |offset| plain(BPF_LD | libc::BPF_W | BPF_ABS, offset);
    let multiply = plain(BPF_ALU | libc::BPF_MUL | BPF_K, multiplier.odd() as i32);
    let mut ipv6 = vec![load(IPV6_SOURCE)];
    for word in 1..4 {
        let add = plain(BPF_ALU | libc::BPF_ADD | libc::BPF_X, 0);
        ipv6.extend([multiply, plain(BPF_MISC | libc::BPF_TAX, 0), load(IPV6_SOURCE + 4 * word), add]);
    }
    let mut program = vec![
        plain(BPF_LD | libc::BPF_B | BPF_ABS, SKF_NET_OFF),
        instruction(BPF_JMP | libc::BPF_JGE | BPF_K, 0x60, 2, 0),
        load(IPV4_SOURCE),
        plain(BPF_JMP | libc::BPF_JA, ipv6.len() as i32),
    ];
    program.extend(ipv6);
    program.extend([multiply, plain(BPF_ALU | libc::BPF_RSH | BPF_K, 1)]);

    let mut hashes = BTreeSet::new();
    for peer in peers {
        hashes.extend((hashes.len() < MAX_ADDRESSES).then(|| multiplier.hash(peer)));
    }
    let for_strangers = plain(BPF_RET, workers as i32);
    // The low bits of a product depend on few bits of the address.
    let for_peers = [
        plain(BPF_ALU | libc::BPF_RSH | BPF_K, 16),
        plain(BPF_ALU | libc::BPF_MOD | BPF_K, workers as i32),
        plain(BPF_RET | BPF_A, 0),
    ];
    for group in Vec::from_iter(hashes).chunks(GROUP_LEN) {
        let (len, highest) = (group.len() as u8, group[group.len() - 1] as i32);
        program.push(instruction(BPF_JMP | libc::BPF_JGT | BPF_K, highest, len + 1 + for_peers.len() as u8, 0));
        let compare = |(hash, left): (&u32, u8)| instruction(BPF_JMP | libc::BPF_JEQ | BPF_K, *hash as i32, left, 0);
        program.extend(group.iter().zip((1..=len).rev()).map(compare));
        program.push(for_strangers);
        program.extend(for_peers);
    }
    program.push(for_strangers);
    program
}
