//! The classic BPF programs of an AF_PACKET port: which frames it takes, and which worker gets each.

use libc::sock_filter;
use pnet_packet::ethernet::EtherTypes;
use waybill_wire::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};
use waybill_wire::pattern::{Pattern, Receiver};
use waybill_wire::{ethernet, icing, rbf};

const LOAD_WORD: u32 = libc::BPF_LD | libc::BPF_W | libc::BPF_ABS;
const SKIP_IF_EQUAL: u32 = libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K;
const LOAD_ETHER_TYPE: sock_filter = instruction(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, 12, 0, 0);
const ACCEPT: sock_filter = instruction(libc::BPF_RET, i32::MAX, 0, 0);
const IGNORE: sock_filter = instruction(libc::BPF_RET, 0, 0, 0);
const RETURN_LOADED: sock_filter = instruction(libc::BPF_RET | libc::BPF_A, 0, 0, 0);

pub const fn instruction(code: u32, k: i32, if_true: u8, if_false: u8) -> sock_filter {
    sock_filter { code: code as u16, jt: if_true, jf: if_false, k: k as u32 }
}

/// Accepts untagged incoming frames that are ICING, or that the patterns give to Waybill.
pub fn receive_filter(patterns: &[Pattern]) -> Vec<sock_filter> {
    let mut program = vec![
        instruction(LOAD_WORD, libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT, 0, 0),
        instruction(SKIP_IF_EQUAL, 0, 0, 2),
        instruction(LOAD_WORD, libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE, 0, 0),
        instruction(SKIP_IF_EQUAL, libc::PACKET_OUTGOING as i32, 0, 1),
        IGNORE,
        LOAD_ETHER_TYPE,
        instruction(SKIP_IF_EQUAL, ethernet::ICING.0 as i32, 0, 1),
        ACCEPT,
    ];
    for pattern in patterns {
        let to_next = |conditions_left: usize| 3 * conditions_left as u8 + 1;
        let conditions = pattern.conditions.len();
        program.extend([
            // A load past the end would end the program, where it should only fail this pattern.
            instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_LEN, 0, 0, 0),
            instruction(
                libc::BPF_JMP | libc::BPF_JGE | libc::BPF_K,
                pattern.frame_len() as i32,
                0,
                to_next(conditions) + 2,
            ),
            LOAD_ETHER_TYPE,
            instruction(SKIP_IF_EQUAL, pattern.ether_type.0.into(), 0, to_next(conditions)),
        ]);
        for (condition, left) in pattern.conditions.iter().zip((0..conditions).rev()) {
            program.extend([
                instruction(LOAD_WORD, (ethernet::HEADER_LEN + condition.offset) as i32, 0, 0),
                instruction(libc::BPF_ALU | libc::BPF_AND | libc::BPF_K, condition.mask as i32, 0, 0),
                instruction(SKIP_IF_EQUAL, condition.value as i32, 0, to_next(left)),
            ]);
        }
        program.push(if pattern.owner == Receiver::Waybill { ACCEPT } else { IGNORE });
    }
    program.push(IGNORE);
    program
}

/// Gives the flow label, or the first word of the path ID, which the kernel takes modulo the number of sockets.
pub const FANOUT: [sock_filter; 9] = [
    instruction(LOAD_WORD, libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL, 0, 0),
    instruction(SKIP_IF_EQUAL, EtherTypes::Ipv4.0 as i32, 0, 2),
    instruction(LOAD_WORD, libc::SKF_NET_OFF + (IPV4_HEADER_LEN + rbf::LABEL_OFFSET) as i32, 0, 0),
    RETURN_LOADED,
    instruction(SKIP_IF_EQUAL, EtherTypes::Ipv6.0 as i32, 0, 2),
    instruction(LOAD_WORD, libc::SKF_NET_OFF + (IPV6_HEADER_LEN + rbf::LABEL_OFFSET) as i32, 0, 0),
    RETURN_LOADED,
    instruction(LOAD_WORD, libc::SKF_NET_OFF + icing::PATH_ID_OFFSET as i32, 0, 0),
    RETURN_LOADED,
];
