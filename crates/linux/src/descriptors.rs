//! The limit on open file descriptors. Each port takes some for each worker, and each guest one.

use std::io;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// With fewer, libraries fail in ways that cannot be caught, and no router could run.
const MIN_LIMIT: u64 = 24;

/// Raises the soft limit to the hard one.
pub fn raise_limit() -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    // A sandbox may refuse. If the limit is then met, `explain` says so.
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    if hard < MIN_LIMIT { Err(io::Error::from_raw_os_error(libc::EMFILE)) } else { Ok(()) }
}

/// If a message tells of the limit, replaces the advice that follows, which is for other causes of that failure.
pub fn explain(message: String) -> String {
    let cause = io::Error::from_raw_os_error(libc::EMFILE).to_string();
    let (Some((start, _)), Ok((limit, _))) = (message.split_once(&cause), getrlimit(Resource::RLIMIT_NOFILE)) else {
        return message;
    };
    format!(
        "{start}the daemon has met its limit of {limit} open files; raise that with `ulimit -n` or the unit's \
         LimitNOFILE, or have fewer workers"
    )
}
