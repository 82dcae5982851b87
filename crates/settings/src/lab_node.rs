//! Where a lab keeps its nodes, and whether this process runs in one.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// It has a directory for each node, and exists only in a lab's own `/run`.
pub const LAB_DIRECTORY: &str = "/run/waybill-lab";
/// Where `ip netns` looks, so that `ip -n r1 link` works inside a lab.
pub const NAMESPACE_DIRECTORY: &str = "/run/netns";

/// The directory of each node of the lab around this process. Outside a lab there are none.
pub fn directories() -> impl Iterator<Item = PathBuf> {
    fs::read_dir(LAB_DIRECTORY).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Whether this thread is in the network namespace of a lab's node. The command of `lab run` is not: it sees the lab's
/// files, and keeps the host's network.
pub fn is_inside() -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let namespace = |node: PathBuf| identity(&Path::new(NAMESPACE_DIRECTORY).join(node.file_name()?));
    identity(Path::new("/proc/thread-self/ns/net"))
        .is_some_and(|own| directories().filter_map(namespace).any(|it| it == own))
}
