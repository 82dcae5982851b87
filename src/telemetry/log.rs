//! The log, on standard error.

pub fn start() {
    // Complaining of a closed standard error, on standard error, would be a panic.
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false).init();
}
