//! Asks a network card's driver what `ethtool` would, by the `SIOCETHTOOL` requests of `linux/ethtool.h`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use super::netlink::Link;
use super::sys;

const GET_DRIVER: u32 = 0x03;
const GET_RING: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_STATISTICS: u32 = 0x1d;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;

const STRIPS_TAGS: u32 = 1 << 8;
const HAS_LRO: u32 = 1 << 15;
const NAME_WORDS: usize = 8;
/// The kernel refuses a driver that has more, so a buffer for so many is never overrun.
const MAX_STATISTICS: usize = i32::MAX as usize / (4 * NAME_WORDS);

/// What a driver says of its card. One that does not answer a request leaves its fields at zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Card {
    pub driver: String,
    /// The receive queues in use, as `ethtool -l` shows them. At least one.
    pub queues: u32,
    pub max_queues: u32,
    /// Whether `ethtool -L` sets them as `combined`, or else as `rx` and `tx`.
    pub has_combined_queues: bool,
    /// The descriptors of each receive queue, as `ethtool -g` shows them.
    pub ring_len: u32,
    /// `rxvlan`: it takes VLAN tags out of frames, before an XDP program can see them.
    pub strips_tags: bool,
    pub has_lro: bool,
}

struct Requester<'a> {
    socket: OwnedFd,
    interface: &'a str,
}

impl<'a> Requester<'a> {
    fn open(interface: &'a str) -> io::Result<Self> {
        Ok(Self { socket: sys::socket(libc::AF_INET, libc::SOCK_DGRAM)?, interface })
    }

    /// # Safety
    /// `words` must start with a command, and have room for all that the kernel writes for that command.
    unsafe fn send(&self, words: *mut u32) -> io::Result<()> {
        let mut request = sys::interface_request(self.interface);
        request.ifr_ifru.ifru_data = words.cast();
        // SAFETY: the kernel reads one `ifreq`, and the caller answers for what that points to.
        sys::check(unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) }).map(drop)
    }

    /// For the commands whose structure has a fixed size. The longest, `ethtool_drvinfo`, has 49 words.
    fn fixed(&self, command: u32, argument: u32) -> io::Result<[u32; 49]> {
        assert!(matches!(command, GET_DRIVER | GET_RING | GET_FLAGS | SET_FLAGS | GET_CHANNELS));
        let mut words = [0; 49];
        words[..2].copy_from_slice(&[command, argument]);
        // SAFETY: that is room for the structure of each of those commands.
        unsafe { self.send(words.as_mut_ptr()) }.map(|()| words)
    }

    /// For the commands that give a count, as the last of `head`, and then so many items. Returns the items' words.
    fn list(&self, head: &[u32], item_words: usize) -> io::Result<Vec<u32>> {
        // The count may change at any time. Pages that are not written cost nothing.
        let buffer = sys::Mapping::unreserved(4 * (head.len() + MAX_STATISTICS * NAME_WORDS))?;
        let words = buffer.start().cast::<u32>().as_ptr();
        // SAFETY: the mapping is aligned, starts as zeros, and holds the head and the most items that there can be.
        unsafe {
            words.copy_from_nonoverlapping(head.as_ptr(), head.len());
            self.send(words)?;
            let count = (words.add(head.len() - 1).read() as usize).min(MAX_STATISTICS);
            Ok(std::slice::from_raw_parts(words.add(head.len()), count * item_words).to_vec())
        }
    }
}

fn name(words: &[u32]) -> String {
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|byte| *byte != 0).collect();
    String::from_utf8_lossy(&bytes).into()
}

impl Card {
    pub fn of(interface: &str) -> io::Result<Self> {
        let requester = Requester::open(interface)?;
        let ask = |command| requester.fixed(command, 0).unwrap_or([0; _]);
        let [_, max_rx, _, _, max_combined, rx, _, _, combined, ..] = ask(GET_CHANNELS);
        let flags = ask(GET_FLAGS)[1];
        Ok(Self {
            driver: name(&ask(GET_DRIVER)[1..][..NAME_WORDS]),
            queues: (rx + combined).max(1),
            max_queues: max_rx.max(max_combined),
            has_combined_queues: max_combined > 0,
            ring_len: ask(GET_RING)[5],
            strips_tags: flags & STRIPS_TAGS != 0,
            has_lro: flags & HAS_LRO != 0,
        })
    }
}

/// As `ethtool -K INTERFACE rxvlan off`. The kernel then takes tags out itself, after XDP.
pub fn keep_tags(interface: &str) -> io::Result<()> {
    let requester = Requester::open(interface)?;
    requester.fixed(SET_FLAGS, requester.fixed(GET_FLAGS, 0)?[1] & !STRIPS_TAGS)?;
    // A driver may take the request, and keep the feature on.
    if requester.fixed(GET_FLAGS, 0)?[1] & STRIPS_TAGS == 0 { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
}

/// The sum of the counters in `ethtool -S` whose names start with `prefix`.
pub fn statistic(interface: &str, prefix: &str) -> io::Result<u64> {
    const STATISTICS_SET: u32 = 1;
    let requester = Requester::open(interface)?;
    let (names, values) =
        (requester.list(&[GET_STRINGS, STATISTICS_SET, 0], NAME_WORDS)?, requester.list(&[GET_STATISTICS, 0], 2)?);
    let value = |words: &[u32; 2]| u64::from_ne_bytes(std::array::from_fn(|at| words[at / 4].to_ne_bytes()[at % 4]));
    let counters = names.chunks(NAME_WORDS).zip(values.as_chunks().0);
    Ok(counters.filter(|(words, _)| name(words).starts_with(prefix)).map(|(_, words)| value(words)).sum())
}

/// The frames that an interface has received and dropped, above all for want of a buffer.
pub fn dropped_frames(link: &Link, driver: &str) -> u64 {
    // These drivers leave a full ring's drops out of the interface's own counters.
    let private = match driver {
        "ixgbe" => statistic(&link.name, "rx_no_dma_resources"),
        "gve" => statistic(&link.name, "rx_queue_drop_cnt"),
        _ => Ok(0),
    };
    link.unreceived_packets + private.unwrap_or(0)
}
