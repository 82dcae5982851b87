//! How far this process is from its limits on memory: `ulimit -d`, `ulimit -v` and its cgroup's.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::unistd::{SysconfVar, sysconf};

/// What is kept free under `ulimit`, since the C library aborts when it cannot allocate, and a stack that cannot grow
/// is a crash.
const MARGIN: u64 = 4 << 20;

/// The bytes that this process has mapped, as its limits count them.
#[derive(Clone, Copy)]
pub struct Usage {
    address_space: u64,
    /// Without the pages of files, such as the program's, which are shared.
    pub resident: u64,
    pub data: u64,
}

impl Usage {
    /// It allocates nothing, so the allocator may call it.
    pub fn read() -> Option<Self> {
        let mut line = [0; 128];
        let len = File::open("/proc/self/statm").ok()?.read(&mut line).ok()?;
        let page = sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64;
        let mut fields = std::str::from_utf8(&line[..len]).ok()?.split(' ').map(|it| it.parse::<u64>().ok());
        let [address_space, resident, shared, _, _, data] = std::array::from_fn(|_| Some(fields.next()?? * page));
        Some(Self { address_space: address_space?, resident: resident?.saturating_sub(shared?), data: data? })
    }
}

fn soft_limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|soft| *soft != RLIM_INFINITY)
}

/// The bytes that are left under `ulimit`, or `None` if it sets no limit. It allocates nothing.
pub fn left_under_ulimit() -> Option<u64> {
    let [address_space, data] = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(soft_limit);
    let usage = address_space.or(data).and_then(|_| Usage::read())?;
    let limits = [(address_space, usage.address_space), (data, usage.data)];
    limits.into_iter().filter_map(|(limit, used)| Some(limit?.saturating_sub(used + MARGIN))).min()
}

/// The bytes that are left in its cgroup, of version 2, or `None` if that has no limit.
pub fn left_in_cgroup() -> Option<u64> {
    left_in_hierarchy(Path::new("/sys/fs/cgroup"), &std::fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// Cached files count as free, since the kernel evicts those before it kills.
fn left_in_hierarchy(root: &Path, membership: &str) -> Option<u64> {
    let own = root.join(membership.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let left_in = |group: &Path| {
        let read = |name| std::fs::read_to_string(group.join(name)).ok();
        let number = |name| read(name)?.trim().parse::<u64>().ok();
        let (limit, used, stat) = (number("memory.max")?, number("memory.current")?, read("memory.stat")?);
        let files = stat.lines().filter_map(|it| it.strip_prefix("active_file ").or(it.strip_prefix("inactive_file ")));
        Some((limit + files.filter_map(|it| it.parse::<u64>().ok()).sum::<u64>()).saturating_sub(used))
    };
    own.ancestors().take_while(|group| group.starts_with(root)).filter_map(left_in).min()
}

/// Fails with `ENOMEM` if taking this much would leave so little under `ulimit` that the process would soon end.
pub fn ensure_left(bytes: u64) -> io::Result<()> {
    left_under_ulimit()
        .filter(|left| *left < bytes + MARGIN / 2)
        .map_or(Ok(()), |_| Err(io::Error::from_raw_os_error(libc::ENOMEM)))
}

/// Under `ulimit -v`, has all threads share one heap. Each would otherwise reserve 64 MB for its own.
pub(crate) fn conserve_address_space() {
    #[cfg(target_env = "gnu")]
    if soft_limit(Resource::RLIMIT_AS).is_some() {
        // SAFETY: it takes two numbers, and locks the heap itself.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Gives the heap's free pages back to the kernel, so that they count as left.
pub fn release_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes a number, and locks the heap itself.
    unsafe {
        libc::malloc_trim(0)
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_limit_of_any_ancestor_counts_and_cached_files_do_not() {
        let root = tempfile::tempdir().unwrap();
        for (group, limit, used) in [("a", "1000", 900), ("a/b", "max", 500), ("a/b/c", "800", 400), ("d", "max", 1)] {
            let (group, stat) = (root.path().join(group), "anon 7\nfile 90\ninactive_file 20\nactive_file 30\n");
            std::fs::create_dir(&group).unwrap();
            for (name, text) in [("max", format!("{limit}\n")), ("current", format!("{used}\n")), ("stat", stat.into())]
            {
                std::fs::write(group.join(format!("memory.{name}")), text).unwrap();
            }
        }
        let left = ["0::/a/b/c\n", "4:memory:/a\n0::/d\n", ""].map(|it| left_in_hierarchy(root.path(), it));
        assert_eq!(left, [Some(150), None, None]);
        // In a container, the limit is on the root.
        assert_eq!(left_in_hierarchy(&root.path().join("a/b/c"), "0::/\n"), Some(450));
    }
}
