//! Where the control socket is, and whom each end trusts.
//!
//! Its default name is abstract, so it belongs to the network namespace and cannot go stale. The service has a file
//! instead, because any user can take an abstract name.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt};

pub const DEFAULT_SOCKET: &str = "@waybill";
pub const SERVICE_DIRECTORY: &str = "/run/waybill";
const SERVICE_SOCKET: &str = "/run/waybill/control";
/// How long each end waits for the other.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

/// The name after `@`, if the socket is not a file.
pub(super) fn abstract_name(socket: &Path) -> Option<&[u8]> {
    socket.as_os_str().as_bytes().strip_prefix(b"@")
}

pub fn address(socket: &Path) -> io::Result<SocketAddr> {
    abstract_name(socket).map_or_else(|| SocketAddr::from_pathname(socket), SocketAddr::from_abstract_name)
}

/// Whether the other end is root or our own user.
pub(super) fn is_trusted(stream: &impl AsFd) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
}

/// Whether root or our own user listens at the default name.
pub fn default_is_trusted() -> bool {
    let connect = || {
        // Not blocking, because a stranger's socket may never accept.
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let probe = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        socket::connect(probe.as_raw_fd(), &UnixAddr::new_abstract(&DEFAULT_SOCKET.as_bytes()[1..])?).map(|()| probe)
    };
    connect().is_ok_and(|probe| is_trusted(&probe))
}

/// Where a command looks if it is not told: at this network namespace's daemon, or else at the service.
pub fn find() -> &'static Path {
    let is_service = Path::new(SERVICE_DIRECTORY).exists() && !default_is_trusted();
    Path::new(if is_service { SERVICE_SOCKET } else { DEFAULT_SOCKET })
}
