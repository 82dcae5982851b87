//! Whole messages to and from another program, with deadlines: over a Unix socket, or as frames on a TAP device.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

use super::program::Program;
use super::{sys, tap};

/// The longest IP packet, plus room for a header.
const MAX_MESSAGE_LEN: usize = (1 << 16) + 64;

pub struct MessageChannel {
    file: File,
    buffer: Vec<u8>,
    program: Option<Program>,
}

impl MessageChannel {
    fn new(file: impl Into<File>, program: Option<Program>) -> Self {
        Self { file: file.into(), buffer: vec![0; MAX_MESSAGE_LEN], program }
    }

    pub fn connect(path: &Path) -> io::Result<Self> {
        let socket = sys::socket(libc::AF_UNIX, libc::SOCK_SEQPACKET)?;
        socket::connect(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
        Ok(Self::new(socket, None))
    }

    /// Starts a program with the socket's other end as its standard input. Dropping the channel kills it.
    pub fn spawn(arguments: &[String], directory: &Path, function: &str) -> io::Result<Self> {
        let (ours, theirs) =
            socket::socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        fcntl(&ours, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let program = if arguments[0].contains('/') { directory.join(&arguments[0]) } else { (&arguments[0]).into() };
        let mut command = Command::new(program);
        command.args(&arguments[1..]).current_dir(directory).stdin(theirs);
        Ok(Self::new(ours, Some(Program::spawn(command, function)?)))
    }

    /// Opens a TAP device. One that already existed keeps its settings.
    pub fn tap(name: &str) -> io::Result<Self> {
        Ok(Self::new(tap::open_for_long_frames(name)?, None))
    }

    /// Fails if the other end has closed the socket.
    pub fn check_open(&self) -> io::Result<()> {
        let mut polled = [PollFd::new(self.file.as_fd(), PollFlags::empty())];
        poll(&mut polled, PollTimeout::ZERO)?;
        if polled[0].revents().is_some_and(|it| it.contains(PollFlags::POLLHUP)) { Err(self.closed()) } else { Ok(()) }
    }

    /// The error for a socket whose other end has closed.
    pub fn closed(&self) -> io::Error {
        let ending = self.program.as_ref().and_then(Program::ending);
        io::Error::other(
            ending.map_or("its program has ended, or closed the socket".into(), |how| {
                format!("its program has ended {how}")
            }),
        )
    }

    pub fn send(&mut self, parts: [&[u8]; 2], deadline: Instant) -> io::Result<()> {
        let write = || (&self.file).write_vectored(&parts.map(IoSlice::new));
        let written = retry_until(deadline, &self.file, PollFlags::POLLOUT, write)
            .map_err(|error| if error.kind() == io::ErrorKind::BrokenPipe { self.closed() } else { error })?;
        written.map(drop).ok_or_else(|| io::Error::other("its program does not read its packets"))
    }

    /// `None` if no message came in time. An empty message means that the other end has closed.
    pub fn receive(&mut self, deadline: Instant) -> io::Result<Option<&[u8]>> {
        let len = retry_until(deadline, &self.file, PollFlags::POLLIN, || (&self.file).read(&mut self.buffer))?;
        Ok(len.map(|len| &self.buffer[..len.min(MAX_MESSAGE_LEN)]))
    }
}

fn retry_until(
    deadline: Instant,
    file: &File,
    event: PollFlags,
    mut attempt: impl FnMut() -> io::Result<usize>,
) -> io::Result<Option<usize>> {
    loop {
        match attempt() {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
            outcome => return outcome.map(Some),
        }
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { return Ok(None) };
        let timeout = PollTimeout::try_from(left.as_millis() + 1).unwrap_or(PollTimeout::MAX);
        // A failure, such as a signal, only brings the next attempt sooner.
        let _ = poll(&mut [PollFd::new(file.as_fd(), event)], timeout);
    }
}
