//! Linux namespaces. Those made here are not bound to a path, so they end with their last user.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, getegid, geteuid};

pub struct NetNamespace(File);

impl NetNamespace {
    pub fn create() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Self::open(Path::new("/proc/thread-self/ns/net"))
        })
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        File::open(path).map(Self)
    }

    /// Moves the calling thread into the namespace. Processes that it starts afterwards inherit it.
    pub fn enter(&self) -> io::Result<()> {
        Ok(setns(&self.0, CloneFlags::CLONE_NEWNET)?)
    }

    /// Runs `work` on a thread in the namespace. Sockets that it opens stay in the namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        on_own_thread(|| self.enter().map(|()| work()))
    }
}

impl AsFd for NetNamespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

pub enum ForkSide {
    /// The parent, with the child's PID.
    Outside(Pid),
    /// Process 1 of a new PID namespace. When it ends, the kernel kills all the others there.
    Inside,
}

/// Forks into new PID and mount namespaces and, if unprivileged, becomes root of a new user namespace.
/// The child dies with its parent. The process must have only one thread.
pub fn fork_isolated() -> io::Result<ForkSide> {
    match unshare(CloneFlags::CLONE_NEWPID) {
        Err(Errno::EPERM) => {
            let (user, group) = (geteuid(), getegid());
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWPID)?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
            fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
        }
        outcome => outcome?,
    }
    let (parent_is_alive, parent_end) =
        nix::unistd::pipe2(nix::fcntl::OFlag::O_CLOEXEC | nix::fcntl::OFlag::O_NONBLOCK)?;
    if let ForkResult::Parent { child } = fork()? {
        std::mem::forget(parent_end);
        return Ok(ForkSide::Outside(child));
    }
    drop(parent_end);
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    // The parent may have died before that took effect, and then the pipe has no writer.
    if nix::unistd::read(&parent_is_alive, &mut [0]) == Ok(0) {
        std::process::exit(1);
    }
    unshare(CloneFlags::CLONE_NEWNS)?;
    Ok(ForkSide::Inside)
}

/// Runs `work` in a forked child, so that its side effects are discarded. The process must have only one thread.
pub fn succeeds_in_child(work: impl FnOnce() -> bool) -> io::Result<bool> {
    match fork()? {
        ForkResult::Child => std::process::exit(i32::from(!work())),
        ForkResult::Parent { child } => Ok(waitpid(child, None)? == WaitStatus::Exited(child, 0)),
    }
}

fn fork() -> io::Result<ForkResult> {
    if fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("a process with several threads cannot fork safely"));
    }
    // SAFETY: there is one thread, so the child inherits no lock that another holds.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Has the kernel kill a child when the thread that starts it ends, however that happens.
pub fn end_with_parent(child: &mut Command) {
    // SAFETY: between fork and exec this makes one system call, which is async-signal-safe.
    unsafe { child.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
}

/// Unblocks all signals in the child. PID 1 cannot instead unblock its own around the spawn, because it would lose any
/// that arrived meanwhile.
pub fn unblock_signals_in(child: &mut Command) {
    // SAFETY: between fork and exec this makes one system call, which is async-signal-safe.
    unsafe { child.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
}
