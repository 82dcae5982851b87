//! Where the control socket is, and whom each end trusts.
//!
//! Its default name is abstract, so it belongs to the network namespace and cannot go stale. Any user can take such a
//! name first. The daemon then adds a random ending, which nobody can guess, and commands find it in the kernel's list.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt};
use nix::unistd::User;
use socket2::SockAddr;
use waybill_settings::{SERVICE_DIRECTORY, SERVICE_USER};

pub const DEFAULT_SOCKET: &str = "@waybill";
pub const PROGRAMS_SOCKET: &str = "@waybill-programs";
const SERVICE_SOCKET: &str = "/run/waybill/control";
/// How long each end waits for the other.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// The name after `@`, if the socket is not a file.
pub fn abstract_name(socket: &Path) -> Option<&[u8]> {
    socket.as_os_str().as_bytes().strip_prefix(b"@")
}

pub fn address(socket: &Path) -> io::Result<SocketAddr> {
    abstract_name(socket).map_or_else(|| SocketAddr::from_pathname(socket), SocketAddr::from_abstract_name)
}

pub fn raw_address(socket: &Path) -> io::Result<SockAddr> {
    let named = |name: &[u8]| SockAddr::unix(OsStr::from_bytes(&[&[0], name].concat()));
    abstract_name(socket).map_or_else(|| SockAddr::unix(socket), named)
}

pub fn peer_user(stream: &impl AsFd) -> Option<u32> {
    getsockopt(stream, PeerCredentials).ok().map(|peer| peer.uid())
}

/// Whether the other end is root or our own user.
pub fn is_trusted(stream: &impl AsFd) -> bool {
    peer_user(stream).is_some_and(|user| [0, nix::unistd::geteuid().as_raw()].contains(&user))
}

/// Whether a command may talk to what listens at `socket`. Besides root, its own user and the service's, it trusts
/// the owner of the socket's directory, unless any user could have made that directory.
pub fn is_trusted_daemon(socket: &Path, stream: &impl AsFd) -> bool {
    const WRITABLE_BY_OTHERS: u32 = 0o002;
    let owns_directory = || {
        let path = socket.canonicalize().ok().filter(|_| abstract_name(socket).is_none())?;
        let directories = path.ancestors().skip(1).map(|it| it.metadata().ok()).collect::<Option<Vec<_>>>()?;
        let is_private = directories.iter().all(|directory| directory.mode() & WRITABLE_BY_OTHERS == 0);
        Some(is_private && directories.first()?.uid() == peer_user(stream)?)
    };
    let is_service =
        || User::from_name(SERVICE_USER).ok().flatten().is_some_and(|it| Some(it.uid.as_raw()) == peer_user(stream));
    is_trusted(stream) || is_service() || owns_directory() == Some(true)
}

/// A random socket name, for a daemon that finds the default name taken.
pub fn unguessable() -> PathBuf {
    format!("{DEFAULT_SOCKET}-{}", hex::encode(waybill_crypto::random::<16>())).into()
}

fn has_trusted_listener(socket: &Path) -> bool {
    let connect = |name| {
        // Not blocking, because a stranger's socket may never accept.
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let probe = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        socket::connect(probe.as_raw_fd(), &UnixAddr::new_abstract(name)?).map(|()| probe)
    };
    abstract_name(socket).is_some_and(|name| connect(name).is_ok_and(|probe| is_trusted(&probe)))
}

/// The default socket, under either name, if root or our own user listens at it.
pub fn trusted_default() -> Option<PathBuf> {
    let renamed = || {
        let list = std::fs::read("/proc/thread-self/net/unix").ok()?;
        let list = String::from_utf8_lossy(&list);
        let is_renamed = |name: &&str| {
            let ending = name.strip_prefix(DEFAULT_SOCKET).and_then(|rest| rest.strip_prefix('-'));
            ending.is_some_and(|ending| ending.len() == 32 && ending.bytes().all(|it| it.is_ascii_hexdigit()))
        };
        list.split_whitespace().filter(is_renamed).map(PathBuf::from).find(|name| has_trusted_listener(name))
    };
    // In this order, so that whoever has taken the name does not even learn when commands are run.
    renamed().or_else(|| Some(PathBuf::from(DEFAULT_SOCKET)).filter(|name| has_trusted_listener(name)))
}

/// The socket for the requests that any user may make.
pub fn find_for_programs() -> PathBuf {
    if nix::unistd::geteuid().is_root() { find() } else { PROGRAMS_SOCKET.into() }
}

/// The socket that a command uses by default: this network namespace's daemon, or else the service's.
pub fn find() -> PathBuf {
    let is_service = Path::new(SERVICE_DIRECTORY).exists();
    trusted_default().unwrap_or_else(|| if is_service { SERVICE_SOCKET } else { DEFAULT_SOCKET }.into())
}
