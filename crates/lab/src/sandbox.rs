//! A lab's sandbox: its own processes, mounts and `/run`.
//!
//! Nothing of a lab has a name outside these namespaces, and their first process dies with the
//! caller. So the kernel removes everything, even after `kill -9`.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use waybill_linux::namespace::{ForkSide, NetNamespace, fork_isolated, succeeds_in_child};
use waybill_settings::SERVICE_DIRECTORY;
pub use waybill_settings::lab_node::{LAB_DIRECTORY, NAMESPACE_DIRECTORY};

use super::signals;

const NONE: Option<&str> = None;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signals {
    /// A signal kills the caller, and so the lab.
    Fatal,
    /// Signals are blocked and forwarded, for `work` to handle.
    Forwarded,
}

/// Runs `work` as process 1 of a sandbox. This returns in both processes: with the outcome of `work`
/// in one, and with that process's exit status in the caller. Each should then exit with it.
pub fn run(signals: Signals, work: impl FnOnce() -> Result<u8>) -> Result<u8> {
    if signals == Signals::Forwarded {
        signals::block()?;
    }
    match fork_isolated().map_err(explain)? {
        ForkSide::Outside(child) if signals == Signals::Forwarded => signals::supervise(child),
        ForkSide::Outside(child) => Ok(signals::exit_status(nix::sys::wait::waitpid(child, None)?).unwrap_or(1)),
        ForkSide::Inside => {
            set_up().map_err(explain)?;
            work()
        }
    }
}

/// Whether this system lets this user have a lab.
pub fn is_allowed() -> io::Result<bool> {
    succeeds_in_child(|| run(Signals::Fatal, || Ok(NetNamespace::create().map(|_| 0)?)).is_ok_and(|status| status == 0))
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::StorageFull | io::ErrorKind::ReadOnlyFilesystem => anyhow!(
            "a lab needs CAP_SYS_ADMIN or a user namespace, and this system gives neither ({error}); use sudo, or allow user \
             namespaces with `sudo sysctl -w user.max_user_namespaces=10000` (on Ubuntu, `sudo sysctl -w \
             kernel.apparmor_restrict_unprivileged_userns=0`; in a container, start it with --privileged)"
        ),
        _ => anyhow!("cannot make the lab's namespaces: {error}"),
    }
}

fn set_up() -> io::Result<()> {
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    // A container that hides parts of /proc refuses this. Then only `ps` is misled.
    let _ =
        mount(Some("proc"), "/proc", Some("proc"), MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC, NONE);
    overlay_run()?;
    fs::create_dir(LAB_DIRECTORY)?;
    fs::create_dir(NAMESPACE_DIRECTORY)?;
    let (_, max_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, max_files.min(1 << 16), max_files)?)
}

/// Mounts a tmpfs on `/run` and binds the old entries into it, so that the lab's directories leave no trace.
fn overlay_run() -> io::Result<()> {
    let hidden = File::open("/run")?;
    mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, Some("mode=755"))?;
    for entry in fs::read_dir(format!("/proc/self/fd/{}", hidden.as_raw_fd()))?.flatten() {
        let shown = Path::new("/run").join(entry.file_name());
        // A command meant for a node whose daemon is dead must not reach the host's service.
        if ![LAB_DIRECTORY, NAMESPACE_DIRECTORY, SERVICE_DIRECTORY].map(Path::new).contains(&&*shown) {
            // An entry can vanish, or be closed to this user. The lab itself needs none of them.
            let _ = expose_entry(&entry, &shown);
        }
    }
    Ok(())
}

fn expose_entry(entry: &fs::DirEntry, shown: &Path) -> io::Result<()> {
    match entry.file_type()? {
        kind if kind.is_symlink() => std::os::unix::fs::symlink(fs::read_link(entry.path())?, shown),
        kind if kind.is_dir() => fs::create_dir(shown).and_then(|()| bind(&entry.path(), shown)),
        _ => File::create(shown).and_then(|_| bind(&entry.path(), shown)),
    }
}

pub fn bind(source: &Path, target: &Path) -> io::Result<()> {
    Ok(mount(Some(source), target, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

/// Keeps what the calling thread mounts from now on to itself and its children.
pub fn separate_mounts() -> Result<()> {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace")
}

/// Makes `/sys` show the calling thread's network namespace.
pub fn remount_sysfs() -> Result<()> {
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE).context("cannot mount /sys")
}
