//! The log, on standard error: one line for each event, as text or JSON, with a limit on how often each can come.

mod writer;

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Map, Value, json};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use waybill_linux::{clock, descriptors, program};
use waybill_wire::bucket::Bucket;
use waybill_wire::text::printable;
use waybill_wire::time::UnixTime;

use self::writer::Writer;

/// For each place in the code that logs. The burst has room for a line about every port.
const LINES_PER_SECOND: u32 = 5;
const BURST: u32 = 100;

static SUPPRESSED: AtomicU64 = AtomicU64::new(0);
static WRITER: OnceLock<Arc<Writer>> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn start(format: LogFormat, level: LevelFilter) -> io::Result<()> {
    // A file of its own does not hold the lock on standard error while it blocks.
    let _ = WRITER.set(Writer::start(File::from(io::stderr().as_fd().try_clone_to_owned()?))?);
    let log = Log { format, is_journal: is_journal(), limits: Mutex::default() };
    tracing_subscriber::registry().with(level).with(log).init();
    Ok(())
}

/// Waits a moment for the lines that have not been written yet.
pub fn flush() {
    WRITER.get().into_iter().for_each(|writer| writer.flush());
}

/// A line that is made now, to be written when nothing can be formatted any more.
pub fn timeless_error(format: LogFormat, message: &str) -> String {
    let priority = if is_journal() { "<3>" } else { "" };
    match format {
        LogFormat::Text => format!("{priority}waybill: {message}\n"),
        LogFormat::Json => format!("{priority}{}\n", json!({ "level": "error", "message": message, "suppressed": 0 })),
    }
}

pub fn suppressed() -> u64 {
    SUPPRESSED.load(Ordering::Relaxed)
}

/// Whether systemd's journal reads standard error. It keeps the time itself, and takes a priority before each line.
fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == stream))
}

struct RateLimit {
    allowance: Bucket,
    skipped: u64,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { allowance: Bucket::for_events(LINES_PER_SECOND, BURST), skipped: 0 }
    }
}

impl RateLimit {
    /// How many lines were left out since the last, if this one may be written.
    fn admit(&mut self, now: UnixTime) -> Option<u64> {
        if self.allowance.take_one(now) {
            return Some(std::mem::take(&mut self.skipped));
        }
        self.skipped += 1;
        SUPPRESSED.fetch_add(1, Ordering::Relaxed);
        None
    }
}

/// An event's `message`, and the fields that name what it is about. The text format shows only the message.
#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

struct Log {
    format: LogFormat,
    is_journal: bool,
    limits: Mutex<HashMap<Identifier, RateLimit>>,
}

impl Log {
    fn line(&self, now: UnixTime, level: Level, mut fields: Fields, skipped: u64) -> String {
        let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(now.0)).to_string();
        let priority = match level {
            _ if !self.is_journal => "",
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            _ => "<6>",
        };
        if self.format == LogFormat::Json {
            let level = level.as_str().to_lowercase();
            fields.0.extend([
                ("time".into(), json!(time)),
                ("level".into(), json!(level)),
                ("suppressed".into(), json!(skipped)),
            ]);
            return format!("{priority}{}\n", Value::Object(fields.0));
        }
        let head = if self.is_journal { priority.into() } else { format!("{time} {level:>5} ") };
        let tail = if skipped > 0 { format!(" ({skipped} lines like this were left out)") } else { String::new() };
        format!("{head}{}{tail}\n", printable(fields.0.get("message").and_then(Value::as_str).unwrap_or_default()))
    }
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (now, mut limits) = (clock::now(), self.limits.lock().unwrap_or_else(PoisonError::into_inner));
        let (metadata, mut fields) = (event.metadata(), Fields::default());
        let admitted = match metadata.target() {
            program::OUTPUT_TARGET => Some(0),
            _ => limits.entry(metadata.callsite()).or_default().admit(now),
        };
        drop(limits);
        let Some((skipped, writer)) = admitted.zip(WRITER.get()) else { return };
        event.record(&mut fields);
        if let Some(Value::String(message)) =
            fields.0.get_mut("message").filter(|_| metadata.target() != program::OUTPUT_TARGET)
        {
            *message = descriptors::explain(std::mem::take(message));
        }
        let notice = |lost| {
            let message = format!("{lost} lines were lost, since the log was not read in time");
            self.line(now, Level::WARN, Fields(Map::from_iter([("message".into(), message.into())])), 0)
        };
        if !writer.push(&self.line(now, *metadata.level(), fields, skipped), notice) {
            SUPPRESSED.fetch_add(1, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_the_burst_and_the_next_line_says_by_how_much() {
        let mut limit = RateLimit::default();
        assert_eq!((0..1000).filter_map(|_| limit.admit(UnixTime::from_seconds(999))).count(), 100);
        assert_eq!([1000, 1000].map(|second| limit.admit(UnixTime::from_seconds(second))), [Some(900), Some(0)]);
    }

    #[test]
    fn a_message_cannot_forge_a_line() {
        for format in [LogFormat::Text, LogFormat::Json] {
            let log = Log { format, is_journal: true, limits: Mutex::default() };
            let line = log.line(
                UnixTime(0),
                Level::WARN,
                Fields(Map::from_iter([("message".into(), json!("a\n<0>b\x1b"))])),
                0,
            );
            assert!(line.starts_with("<4>") && !line.trim_end().contains(char::is_control), "{line}");
        }
    }
}
