use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use serde_json::json;
use waybill_admin::audit::Flushed;
use waybill_admin::client::ask;
use waybill_admin::host::HostNeeds;
use waybill_admin::request::Request;
use waybill_audit::evidence::{self, MARGIN, MAX_LEN, Reader, Scope};
use waybill_audit::verify::{Anchor, verify};
use waybill_config::values;
use waybill_crypto::random;
use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::envelope::Signer;
use waybill_linux::clock;
use waybill_network::description::SiteId;
use waybill_network::installation::load_config;
use waybill_network::plan::Plan;
use waybill_network::records::Records;
use waybill_network::records::rejection::Rejection;
use waybill_network::sync::{Gatherer, MAX_EVIDENCE_LEN};
use waybill_settings::source::Fault;
use waybill_settings::{save, units};
use waybill_wire::time::UnixTime;

use crate::cli::call::call;
use crate::cli::network::LocalSite;
use crate::cli::output::{self, Format};
use crate::cli::{Daemon, parsed};

/// How long another site may take to read its archive.
const STALL: Duration = Duration::from_secs(30);

/// Write this site's signed records for a span of time to one file, with those of the sites that inspected its traffic
///
/// Run it at the site that received the traffic. Flows that are still open are included.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo waybill audit export --since 1h --to 10.50.0.0/24 --out payments.evidence")]
pub struct Args {
    /// How long ago the span starts, as in 1h, or its time in UTC
    #[arg(long, value_name = "TIME", value_parser = parsed(moment))]
    since: UnixTime,
    /// Likewise for its end [default: now]
    #[arg(long, value_name = "TIME", value_parser = parsed(moment))]
    until: Option<UnixTime>,
    /// The destinations that the evidence is about [default: all]
    #[arg(long, value_name = "PREFIX", value_parser = parsed(values::ip_prefix))]
    to: Option<IpNet>,
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Do not ask the inspection sites for their records
    #[arg(long)]
    no_gather: bool,
    #[command(flatten)]
    daemon: Daemon,
}

fn before(time: UnixTime, span: Duration) -> UnixTime {
    UnixTime(time.0.saturating_sub((UnixTime(0) + span).0))
}

fn moment(text: &str) -> Result<UnixTime, Fault> {
    let fault = || Fault::new(format!("{text:?} is not a time"), "write one such as 1h, 7d or \"2027-01-31 18:00:00\"");
    units::duration(text).map(|ago| before(clock::now(), ago)).or_else(|| values::instant(text).ok()).ok_or_else(fault)
}

fn gather(records: &Records, name: &str, secret: &RealmSecret, Scope { since, until, .. }: &Scope) -> Result<Vec<u8>> {
    let site = records.description().named(name).context("it has left the network")?;
    let endpoint = records.description()[site].endpoint.as_ref().context("it has no endpoint")?;
    let span = [before(*since, MARGIN), *until + MARGIN];
    let mut gatherer = Gatherer::new(secret.clone(), (records.id, endpoint.to_string()), span, random());
    let outcome = call((&mut gatherer, |it| &mut it.client), STALL, |gatherer, from, datagram| {
        gatherer.handle_datagram(from, datagram, clock::moment());
        gatherer.take_outcome()
    });
    match outcome?.with_context(|| format!("it does not answer at {endpoint}"))? {
        Ok(items) => Ok(items),
        Err(Rejection::Full) => bail!("they take more than {} MiB; choose a shorter span", MAX_EVIDENCE_LEN >> 20),
        Err(_) => bail!("it keeps none, or cannot write them"),
    }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        save::ensure_replaceable(&self.out, "evidence", |start| start.starts_with(b"waybill-evidence"))?;
        let socket = self.daemon.socket();
        let Flushed { directory, until } = ask(&socket, &Request::FlushAudit)?;
        let config = load_config(&ask::<HostNeeds>(&socket, &Request::HostNeeds)?.config)?;
        let scope = Scope {
            since: self.since,
            until: self.until.map_or(UnixTime(until), |it| it.min(UnixTime(until))),
            to: self.to,
        };
        ensure!(scope.since <= scope.until, "that span ends before it starts; give an earlier --since");
        let (secret, local) =
            (config.realm.secret(), config.is_in_network.then(|| LocalSite::ask(&self.daemon)).transpose()?);
        let anchor = local.as_ref().map_or(Anchor::Realms(vec![secret.id()]), |it| Anchor::Network(it.records.id));
        let mut parts = vec![evidence::items(&directory, [scope.since, scope.until], &Reader::Owner, MAX_LEN)?];
        let file = |parts: &[Vec<u8>]| evidence::file(parts, scope.clone(), &Signer::new(secret));
        let (mut gathered, mut unreached) = (Vec::new(), Vec::new());
        if let Some(LocalSite { records, name, .. }) = local.as_ref().filter(|_| !self.no_gather) {
            let own = verify(&file(&parts), &anchor).context("this site's own records fail their check")?;
            output::warn(
                own.flows
                    .is_empty()
                    .then(|| format!("{name} has no record of such flows; export at the site that received them")),
            );
            let mut names: BTreeSet<_> = own.flows.iter().flat_map(|flow| &flow.inspectors).collect();
            // One that has passed nothing may still have refused something.
            names.extend(inspectors_of(records, name).map(|site| &records.description()[site].name));
            for name in names.into_iter().filter(|other| **other != own.site) {
                let items = gather(records, name, secret, &scope);
                match items.and_then(|items| verify(&file(&[parts[0].clone(), items.clone()]), &anchor).map(|_| items))
                {
                    Ok(items) => {
                        parts.push(items);
                        gathered.push(name.clone());
                    }
                    Err(error) => {
                        output::warn([format!("the records of {name} are left out: {error:#}")]);
                        unreached.push(name.clone());
                    }
                }
            }
        }
        let bytes = file(&parts);
        let out = File::options().write(true).create(true).truncate(true).mode(save::PRIVATE).open(&self.out);
        out.and_then(|mut out| out.write_all(&bytes)).with_context(|| output::cannot_write(&self.out))?;
        let (path, id) = (self.out.display().to_string(), local.map(|it| it.records.id.to_string()));
        let result = json!({ "ok": true, "file": path, "bytes": bytes.len(), "network_id": id, "gathered": gathered, "unreached": unreached });
        format.print(&result, |_| {
            let with = if gathered.is_empty() {
                String::new()
            } else {
                format!(", with the records of {}", gathered.join(" and "))
            };
            let anchor = id.map_or_else(|| format!("--realm {}", secret.id()), |id| format!("--network {id}"));
            format!("wrote {path}{with}\ncheck it on any machine: waybill audit verify {path} {anchor}")
        })
    }
}

/// The sites that have joined, and are in the `via` of an entry that names this one.
fn inspectors_of(records: &Records, name: &str) -> impl Iterator<Item = SiteId> {
    let (description, plan) =
        (records.description(), Plan::new(records.description(), records.members(), &Default::default()));
    let own = description.named(name);
    let entries = description
        .access
        .iter()
        .zip(plan.sides)
        .filter(move |(_, sides)| sides.iter().flatten().any(|it| Some(*it) == own));
    entries.flat_map(|(access, _)| access.waypoints()).filter(|site| records.member(*site).key.is_some())
}
