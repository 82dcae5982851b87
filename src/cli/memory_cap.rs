//! Has a command or the daemon refuse its input, and not abort, when it reaches a limit on the process's memory.

use nix::errno::Errno;
use waybill_linux::allocator::{self, ExitReport};

use super::output::Format;
use crate::daemon::log::{self, LogFormat};

pub const MEND: &str = "raise the limit on memory (`ulimit -d` or `ulimit -v`)";

pub fn refuse_when_reached(format: Format, status: u8) {
    let error = format!("out of memory; {MEND}, or use a smaller input");
    let json = serde_json::json!({ "ok": false, "error": error });
    let stdout = if format == Format::Json { format!("{json}\n") } else { String::new() };
    allocator::exit_on_failure(ExitReport { stdout, stderr: format!("waybill: {error}\n"), status });
}

pub fn stop_daemon_when_reached(log: LogFormat, status: u8) {
    let stderr = log::timeless_error(log, &format!("out of memory; {MEND}, or give it smaller tables"));
    allocator::exit_on_failure(ExitReport { stdout: String::new(), stderr, status });
}

/// If the daemon's last error tells of a lack of memory or threads, replaces the advice that follows.
pub fn explain(message: String) -> String {
    let cause = |errno: Errno| std::io::Error::from(errno).to_string();
    if let Some((start, _)) = message.split_once(&cause(Errno::ENOMEM)) {
        format!("{start}out of memory; {MEND}")
    } else if let Some((start, _)) = message.split_once(&cause(Errno::EAGAIN)) {
        format!("{start}cannot start a thread; {MEND}, or that on threads (`ulimit -u`, or the unit's TasksMax)")
    } else {
        message
    }
}
