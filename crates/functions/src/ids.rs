//! The IDS function: logs packets that match a signature, and drops them if the signature or the settings say so.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use waybill_ids::inspector::{Finding, Inspector};
use waybill_ids::ruleset::{Loader, MAX_SKIPPED, Ruleset, Skipped};
use waybill_settings::error::FileError;
use waybill_settings::read::{self, Comments};
use waybill_settings::source::{Fault, List};
use waybill_wire::bucket::Bucket;
use waybill_wire::flow::Flow;

use crate::function::{Call, Function, Outbox, Verdict};
use crate::settings::{Kind, Reader, Start, start};

const LINES_PER_SECOND: u32 = 10;
const MAX_SIGNATURE_FILE_LEN: usize = 64 << 20;

pub const KIND: Kind =
    Kind { name: "ids", keys: &["rules", "variables", "drop_alerts"], paths: &["rules"], is_filter: true, check };

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (ruleset, name) = (Arc::new(read_ruleset(reader)?), reader.name.clone());
    let drops_alerts = reader.get("drop_alerts")?.unwrap_or(true);
    reader.traits.detail =
        format!(", with {} rules loaded and {} skipped", ruleset.count(), reader.traits.skipped.len());
    Ok(start(move |_| Ids {
        name: name.clone(),
        inspector: Inspector::new(Arc::clone(&ruleset), drops_alerts),
        log: Bucket::for_events(LINES_PER_SECOND, 10 * LINES_PER_SECOND),
    }))
}

fn read_ruleset(reader: &mut Reader<'_, '_>) -> Result<Ruleset, FileError> {
    let (source, files, mut skipped) = (reader.source, &reader.require::<List>("rules")?, Vec::new());
    let mut loader = Loader::new(reader.get::<BTreeMap<String, String>>("variables")?.unwrap_or_default());
    for file in files.get_ref() {
        let path = source.existing(file, "this one holds Snort rules")?;
        let text = read::text(&path, MAX_SIGNATURE_FILE_LEN, Comments::WholeLines)?;
        reader.add_to_fingerprint(text.as_bytes());
        skipped.extend(loader.load(&text).into_iter().map(|skipped| (path.clone(), skipped)));
        if let Some((_, Skipped { line, reason })) = skipped.get(MAX_SKIPPED) {
            let problem = format!("more than {MAX_SKIPPED} lines cannot be run, such as this one: {reason}");
            return Err(FileError::new(&path, problem, "use rules written for Snort 2, and fewer").on_line(*line));
        }
    }
    let ruleset = source.check(files, |_| loader.finish().map_err(|problem| Fault::new(problem, "use fewer rules")))?;
    let describe = |(path, it): &(PathBuf, Skipped)| format!("{}:{}: {}", path.display(), it.line, it.reason);
    reader.traits.skipped = skipped.iter().map(describe).collect();
    match skipped.first() {
        _ if ruleset.count() > 0 => Ok(ruleset),
        Some((path, Skipped { line, reason })) => Err(FileError::new(
            path,
            format!("no rule can be run, and this is the first: {reason}"),
            "use rules written for Snort 2",
        )
        .on_line(*line)),
        None => Err(source.error(files, Fault::new("these files hold no rule", "list one that does"))),
    }
}

struct Ids {
    name: String,
    inspector: Inspector,
    log: Bucket,
}

impl Function for Ids {
    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        let finding = self.inspector.inspect(call.payload(), call.now);
        let Finding::Match { sid, message, demands_drop } = finding else {
            return Ok(Verdict::pass_if(finding == Finding::Clean));
        };
        if let Some(datagram) = call.datagram().filter(|_| self.log.take_one(call.now)) {
            let Flow { source, destination, ports: [_, port], .. } = datagram.flow;
            let verb = if demands_drop { "dropped" } else { "saw" };
            tracing::warn!(
                function = %self.name, %sid, %source, %destination,
                "function {:?}: {verb} sid {sid} {message:?} from {source} to {destination} port {port}",
                self.name
            );
        }
        Ok(Verdict::pass_if(!demands_drop))
    }
}
