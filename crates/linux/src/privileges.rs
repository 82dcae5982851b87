//! Giving up capabilities. On Linux each thread has its own, and a new thread starts with its parent's.

use caps::errors::CapsError;
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::resource::{Resource, setrlimit};

use super::tap;

/// A thread's job, which decides the capabilities that it keeps.
#[derive(Clone, Copy)]
pub enum ThreadRole {
    /// Opening ports and reading files, at any reload.
    Daemon,
    /// Starting a function's program, or reaching its socket or its files.
    Program,
    /// Making a function's device, or sending on one.
    Device,
    /// Claiming an address at a certifier, from a privileged port.
    RuleServices,
    /// Handling packets on descriptors that are open already.
    Packets,
}

impl ThreadRole {
    fn needs(self) -> CapsHashSet {
        use Capability::*;
        match self {
            Self::Daemon => {
                // Without the TUN device, the gateway keeps one end of a veth in a namespace of its own.
                let for_veth = tap::open_clone_device().is_err().then_some(CAP_SYS_ADMIN);
                let usual = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_IPC_LOCK, CAP_NET_BIND_SERVICE, CAP_DAC_OVERRIDE];
                usual.into_iter().chain(for_veth).chain(xdp_needs_perfmon().then_some(CAP_PERFMON)).collect()
            }
            Self::Program => [CAP_DAC_OVERRIDE].into(),
            Self::Device => [CAP_DAC_OVERRIDE, CAP_NET_ADMIN, CAP_NET_RAW].into(),
            Self::RuleServices => [CAP_NET_BIND_SERVICE].into(),
            Self::Packets => CapsHashSet::new(),
        }
    }
}

/// Whether this kernel's verifier refuses, without `CAP_PERFMON`, a program that compares two pointers into a packet.
pub(crate) fn xdp_needs_perfmon() -> bool {
    let system = nix::sys::utsname::uname();
    let release = system.as_ref().map(|it| it.release().to_string_lossy()).unwrap_or_default();
    let version: Vec<u32> = release.split(['.', '-', '+']).map_while(|part| part.parse().ok()).collect();
    // Debian's 6.1 calls itself 6.1.0, whatever its patch level, and so counts as old.
    !(vec![6, 1, 53]..vec![6, 2]).contains(&version) && version < vec![6, 5, 3]
}

/// Drops the calling thread's other capabilities for good. No program that it runs can gain any.
pub fn keep_only(role: ThreadRole) {
    if let Err(error) = try_keep_only(&role.needs()) {
        tracing::warn!("cannot give up capabilities: {error}; let this process call capset and prctl");
    }
}

/// A core file would hold the keys. The limit alone would not do, since a handler such as systemd-coredump ignores it.
pub fn forbid_core_dumps() -> nix::Result<()> {
    // The service's sandbox refuses this call, and has set the limit already.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    nix::sys::prctl::set_dumpable(false)
}

fn try_keep_only(needed: &CapsHashSet) -> Result<(), CapsError> {
    nix::sys::prctl::set_no_new_privs().map_err(|error| error.to_string())?;
    let held = caps::read(None, CapSet::Permitted)?;
    if caps::has_cap(None, CapSet::Effective, Capability::CAP_SETPCAP)? {
        caps::read(None, CapSet::Bounding)?
            .difference(needed)
            .try_for_each(|it| caps::drop(None, CapSet::Bounding, *it))?;
    }
    let kept = &held & needed;
    // This empties the ambient set too.
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)
}
