//! The raw system calls that several ports share.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr::NonNull;

use libc::{c_char, c_int, socklen_t};

pub fn check<T: Copy + Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// A non-blocking socket that receives nothing until it is bound.
pub fn socket(family: c_int, kind: c_int) -> io::Result<OwnedFd> {
    socket2::Socket::new(family.into(), socket2::Type::from(kind).nonblocking(), None).map(OwnedFd::from)
}

pub fn bind<T>(socket: impl AsFd, address: &T) -> io::Result<()> {
    let address = std::ptr::from_ref(address).cast();
    // SAFETY: the kernel reads no more than the length given.
    check(unsafe { libc::bind(socket.as_fd().as_raw_fd(), address, size_of::<T>() as socklen_t) }).map(drop)
}

pub fn set_option<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel reads no more than the length given, and checks any pointer inside. Only a UMEM's is
    // kept and written through, and its one caller answers for that.
    check(unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, value, size_of::<T>() as socklen_t) })
        .map(drop)
}

/// A type that holds only integers.
///
/// # Safety
/// Every bit pattern must be a value of it.
pub unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: the implementation promises that zeros are a value.
        unsafe { std::mem::zeroed() }
    }
}

macro_rules! plain {
    // SAFETY: each is an integer, or a C structure or union of integers and raw pointers.
    ($($name:ty),*) => { $(unsafe impl Plain for $name {})* };
}
plain!([u32; 9], libc::sockaddr_in6);
plain!(c_int, u64, libc::ifreq, libc::mmsghdr, libc::sockaddr_ll, libc::tpacket_stats);
plain!(libc::xdp_desc, libc::xdp_mmap_offsets, libc::xdp_statistics, libc::xdp_umem_reg);

/// Without `CAP_NET_ADMIN` it gets what `net.core.rmem_max` allows.
pub fn set_receive_buffer(socket: &impl AsFd, bytes: c_int) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &bytes)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF, &bytes))
}

/// Without `CAP_NET_ADMIN` it gets what `net.core.wmem_max` allows.
pub fn set_send_buffer(socket: &impl AsFd, bytes: c_int) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &bytes)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &bytes))
}

pub fn get_option<T: Plain>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<T> {
    let (mut value, mut len) = (T::zeroed(), size_of::<T>() as socklen_t);
    // SAFETY: the kernel writes no more than `len` bytes, and any bytes make a `T`.
    check(unsafe { libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

/// An `ioctl` argument that names an interface.
pub fn interface_request(name: &str) -> libc::ifreq {
    let mut request = libc::ifreq::zeroed();
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    room.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as c_char);
    request
}

/// Readable and writable memory from `mmap`, unmapped when dropped.
pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it gives out only a raw pointer, and any thread may unmap it.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn anonymous(len: usize) -> io::Result<Self> {
        crate::memory_limits::ensure_left(len as u64)?;
        Self::new(len, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0)
    }

    /// Address space for which no memory is set aside. Being shared, it is outside `ulimit -d` too.
    pub fn unreserved(len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1, 0)
    }

    /// A ring that the kernel keeps for a socket.
    pub fn shared(socket: impl AsFd, offset: i64, len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_SHARED, socket.as_fd().as_raw_fd(), offset)
    }

    fn new(len: usize, flags: c_int, fd: c_int, offset: i64) -> io::Result<Self> {
        // SAFETY: the kernel picks the address, so no memory of ours is replaced.
        let start =
            unsafe { libc::mmap64(std::ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, fd, offset) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        start.map(|start| Self { start, len }).ok_or_else(io::Error::last_os_error)
    }

    /// Asks for huge pages, which spare the TLB. The kernel is free to refuse.
    pub fn prefer_huge_pages(&self) {
        // SAFETY: the range is this mapping, and the advice does not change what it holds.
        unsafe { libc::madvise(self.start.as_ptr().cast(), self.len, libc::MADV_HUGEPAGE) };
    }

    pub const fn start(&self) -> NonNull<u8> {
        self.start
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and its owner holds no pointer into it past this.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
