//! The IDS function: logs packets that match a signature, and drops them if the signature or the settings say so.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use waybill_ids::{Connections, Decision, Finding, Inspector, Loader, MAX_MEMORY, Match, Ruleset, Settings, Skipped};
use waybill_settings::error::FileError;
use waybill_settings::read::{self, Comments};
use waybill_settings::source::{Fault, List};
use waybill_wire::bucket::Bucket;
use waybill_wire::flow::Flow;
use waybill_wire::refusal::Remedy;

use crate::function::{Call, Direction, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

const LINES_PER_SECOND: u32 = 10;
const MAX_SIGNATURE_FILE_LEN: usize = 64 << 20;

pub const KIND: Kind = Kind {
    name: "ids",
    keys: &["rules", "variables", "drop_alerts", "drop_uninspectable", "skip_unsupported"],
    paths: &["rules"],
    is_filter: true,
    check,
};

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let taken = &reader.router.signature_memory;
    let ruleset = Arc::new(read_ruleset(reader, MAX_MEMORY.saturating_sub(taken.get()))?);
    taken.set(taken.get() + ruleset.memory());
    reader.traits.sees_outbound = true;
    let (name, connections) = (reader.name.clone(), reader.connections());
    let settings = Settings {
        drops_alerts: reader.get("drop_alerts")?.unwrap_or(true),
        drops_uninspectable: reader.get("drop_uninspectable")?.unwrap_or(true),
    };
    Ok(start(move |_| Ids {
        name: name.clone(),
        inspector: Inspector::new(Arc::clone(&ruleset), settings),
        connections: Arc::clone(&connections),
        log: Bucket::for_events(LINES_PER_SECOND, 10 * LINES_PER_SECOND),
    }))
}

/// `budget` is the memory that the rules may take, in bytes.
fn read_ruleset(reader: &mut Reader<'_, '_>, budget: usize) -> Result<Ruleset, FileError> {
    let (source, files, mut paths) = (reader.source, &reader.require::<List>("rules")?, Vec::new());
    let may_skip = reader.get("skip_unsupported")?.unwrap_or(false);
    let mut loader = Loader::new(reader.get::<BTreeMap<String, String>>("variables")?.unwrap_or_default(), budget);
    for file in files.get_ref() {
        let path = source.existing(file, "this one holds Snort rules")?;
        let text = read::text(&path, MAX_SIGNATURE_FILE_LEN, Comments::WholeLines)?;
        reader.add_to_fingerprint(text.as_bytes());
        let loaded = loader.load(&text);
        if let Some(Skipped { line, problem, .. }) = loader.skipped().first().filter(|_| !may_skip) {
            let mend = format!("{}, or set `skip_unsupported = true` to run without it", problem.mend);
            return Err(
                FileError::new(&path, format!("this rule cannot be run: {}", problem.reason), mend).on_line(*line)
            );
        }
        loaded.map_err(|(line, problem)| FileError::new(&path, problem.reason, problem.mend).on_line(line))?;
        paths.push(path);
    }
    let (ruleset, skipped) = source.check(files, |_| loader.finish().map_err(|it| Fault::new(it.reason, it.mend)))?;
    let describe = |it: &Skipped| format!("{}:{}: {}", paths[it.file].display(), it.line, it.problem.reason);
    reader.traits.skipped = skipped.iter().map(describe).collect();
    let not_run = skipped.iter().filter(|it| !it.is_run).count();
    reader.traits.detail = format!(", with {} rules loaded and {not_run} skipped", ruleset.count());
    match skipped.first() {
        _ if ruleset.count() > 0 => Ok(ruleset),
        Some(Skipped { file, line, problem, .. }) => {
            let reason = format!("no rule can be run, and this is the first: {}", problem.reason);
            Err(FileError::new(&paths[*file], reason, "use rules written for Snort 2").on_line(*line))
        }
        None => Err(source.error(files, Fault::new("these files hold no rule", "list one that does"))),
    }
}

struct Ids {
    name: String,
    inspector: Inspector,
    connections: Arc<Mutex<Connections>>,
    log: Bucket,
}

impl Function for Ids {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        let mut connections = self.connections.lock().unwrap_or_else(|poisoned| {
            // A panic may have left a stream half updated.
            self.connections.clear_poison();
            let mut connections = poisoned.into_inner();
            *connections = Connections::default();
            connections
        });
        if call.direction == Direction::Outbound {
            self.inspector.observe(&mut connections, call.payload(), call.now);
            return Ok(Verdict::Pass);
        }
        let sender = call.ends().map(|[sender, _]| sender);
        let Finding { matches, decision } = self.inspector.inspect(&mut connections, call.payload(), sender, call.now);
        for Match { sid, message } in matches {
            let Some(datagram) = call.datagram().filter(|_| self.log.take_one(call.now)) else { break };
            let Flow { source, destination, ports: [_, port], .. } = datagram.flow;
            let verb = if decision == Decision::Pass { "saw" } else { "dropped" };
            tracing::warn!(
                function = %self.name, %sid, %source, %destination,
                "function {:?}: {verb} sid {sid} {message:?} from {source} to {destination} port {port}",
                self.name
            );
        }
        let Decision::Drop { cause, remedy } = decision else { return Ok(Verdict::Pass) };
        let remedy = match remedy {
            waybill_ids::Remedy::None => None,
            waybill_ids::Remedy::Reset => Some(Remedy::Reset),
            waybill_ids::Remedy::AskReceiver => Some(Remedy::Keepalive),
        };
        Ok(call.refuse(cause, remedy))
    }
}
