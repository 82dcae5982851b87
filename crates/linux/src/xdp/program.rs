//! The XDP program, loaded with `bpf(2)`. It redirects ICING frames, and packets that the port's patterns give to
//! Waybill, to AF_XDP. Everything else passes to the kernel.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use waybill_wire::ethernet;
use waybill_wire::pattern::{Pattern, Receiver};

use crate::netlink::InterfaceIndex;
use crate::sys;

const MAP_UPDATE_ELEM: u32 = 2;

const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const GENERIC_MODE: u32 = 2;
const NATIVE_MODE: u32 = 4;

/// `struct bpf_insn`.
#[repr(C)]
struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

const fn instruction(code: u8, destination: u8, source: u8, offset: i16, immediate: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { source << 4 | destination } else { destination << 4 | source };
    Instruction { code, registers, offset, immediate }
}

fn instructions(map: &OwnedFd, patterns: &[Pattern]) -> Vec<Instruction> {
    const XDP_PASS: i32 = 2;
    const REDIRECT_MAP: i32 = 51;
    let pass = || [instruction(0xb7, 0, 0, 0, XDP_PASS), instruction(0x95, 0, 0, 0, 0)];
    let redirect = || {
        [
            instruction(0x61, 2, 1, 16, 0),              // r2 = receive queue
            instruction(0x18, 1, 1, 0, map.as_raw_fd()), // r1 = the map,
            instruction(0x00, 0, 0, 0, 0),               //   which takes two slots
            instruction(0xb7, 3, 0, 0, XDP_PASS),        // r3 = the verdict if the queue has no socket
            instruction(0x85, 0, 0, 0, REDIRECT_MAP),    // r0 = bpf_redirect_map(r1, r2, r3)
            instruction(0x95, 0, 0, 0, 0),               // return r0
        ]
    };
    // r2 is the start of the frame, and r3 its end.
    let mut program = vec![instruction(0x61, 2, 1, 0, 0), instruction(0x61, 3, 1, 4, 0)];
    let icing = Pattern { ether_type: ethernet::ICING, conditions: Vec::new(), owner: Receiver::Waybill };
    for pattern in std::iter::once(&icing).chain(patterns) {
        let verdict = if pattern.owner == Receiver::Waybill { Vec::from(redirect()) } else { pass().into() };
        let (conditions, to_next) =
            (pattern.conditions.len(), |conditions_left: usize| (3 * conditions_left + verdict.len()) as i16);
        program.extend([
            instruction(0xbf, 4, 2, 0, 0),                          // r4 = r2
            instruction(0x07, 4, 0, 0, pattern.frame_len() as i32), // r4 += bytes that it reads
            instruction(0x2d, 4, 3, to_next(conditions) + 2, 0),    // if r4 > r3, try the next pattern
            instruction(0x69, 4, 2, 12, 0),                         // r4 = EtherType
            instruction(0x55, 4, 0, to_next(conditions), pattern.ether_type.0.to_be().into()),
        ]);
        for (condition, left) in pattern.conditions.iter().zip((0..conditions).rev()) {
            program.extend([
                instruction(0x61, 4, 2, (ethernet::HEADER_LEN + condition.offset) as i16, 0), // r4 = the word
                instruction(0x54, 4, 0, 0, condition.mask.to_be() as i32),                    // r4 &= mask
                instruction(0x56, 4, 0, to_next(left), condition.value.to_be() as i32), // if it differs, try the next
            ]);
        }
        program.extend(verdict);
    }
    program.extend(pass());
    program
}

/// `attributes` is the start of `union bpf_attr` for this command, without padding. The kernel zeroes the rest.
fn bpf<T>(command: u32, attributes: &T) -> io::Result<libc::c_long> {
    // SAFETY: for these commands the kernel only reads the attributes and what they point to, and checks those reads.
    sys::check(unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>()) })
}

/// Each value is the `bpf(2)` command that creates that kind of object.
enum Object {
    Map = 0,
    Program = 5,
    Link = 28,
}

fn create<T>(object: Object, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: each of those commands returns a new descriptor, which has no other owner.
    bpf(object as u32, attributes).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor as libc::c_int) })
}

fn address<T: ?Sized>(value: &T) -> u64 {
    std::ptr::from_ref(value).cast::<u8>().expose_provenance() as u64
}

pub struct Program {
    sockets: OwnedFd,
    program: OwnedFd,
}

impl Program {
    pub fn load(queues: u32, patterns: &[Pattern]) -> io::Result<Self> {
        #[repr(C)]
        struct Load {
            kind: u32,
            count: u32,
            instructions: u64,
            license: u64,
            log_and_flags: [u32; 6],
            name: [u8; 16],
        }
        let sockets = create(Object::Map, &[MAP_TYPE_XSKMAP, 4, 4, queues])?;
        let code = instructions(&sockets, patterns);
        let load = Load {
            kind: PROG_TYPE_XDP,
            count: code.len() as u32,
            instructions: address(&code[..]),
            license: address(c"Apache-2.0 OR MIT"),
            log_and_flags: [0; 6],
            name: *b"waybill\0\0\0\0\0\0\0\0\0",
        };
        Ok(Self { program: create(Object::Program, &load)?, sockets })
    }

    /// A BPF link never replaces another program, and ends with this process. On failure it gives the program back.
    pub fn attach(self, interface: InterfaceIndex, is_native: bool) -> Result<ProgramLink, (Self, io::Error)> {
        let mode = if is_native { NATIVE_MODE } else { GENERIC_MODE };
        match create(Object::Link, &[self.program.as_raw_fd() as u32, interface.0, ATTACH_TYPE_XDP, mode]) {
            Ok(link) => Ok(ProgramLink { _link: link, program: self, is_native }),
            Err(error) => Err((self, error)),
        }
    }
}

pub struct ProgramLink {
    _link: OwnedFd,
    program: Program,
    pub is_native: bool,
}

impl ProgramLink {
    /// Sends the queue's frames to this socket.
    pub fn register_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        #[repr(C)]
        struct Update {
            map: [i32; 2],
            key: u64,
            value: u64,
        }
        let socket = socket.as_raw_fd();
        bpf(
            MAP_UPDATE_ELEM,
            &Update { map: [self.program.sockets.as_raw_fd(), 0], key: address(&queue), value: address(&socket) },
        )
        .map(drop)
    }
}
