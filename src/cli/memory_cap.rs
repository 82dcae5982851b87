//! Has a command refuse its input, and not abort, when it reaches a limit on the process's memory.

use waybill_linux::allocator::{self, ExitReport};

use super::output::Format;

pub const MEND: &str = "raise the limit on memory (`ulimit -d` or `ulimit -v`)";

pub fn refuse_when_reached(format: Format, status: u8) {
    let error = format!("out of memory; {MEND}, or use a smaller input");
    let json = serde_json::json!({ "ok": false, "error": error });
    let stdout = if format == Format::Json { format!("{json}\n") } else { String::new() };
    allocator::exit_on_failure(ExitReport { stdout, stderr: format!("waybill: {error}\n"), status });
}
