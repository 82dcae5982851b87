//! Checks an evidence file: its signatures, that it is whole, each flow against the policy of its time, and the receiver's
//! records against the inspectors'.

mod chain;
mod policy;
pub mod report;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use waybill_icing::control::envelope::Signed;
use waybill_network::plan::Role;
use waybill_network::records::authority::NetworkId;
use waybill_network::records::{Records, Verifier};
use waybill_wire::codec::Codec;
use waybill_wire::flow::{Flow, TCP, UDP};
use waybill_wire::path::RealmId;

use self::chain::Chain;
use self::report::{FlowReport, Gap, Report, counted};
use crate::evidence::{BLOCK, MARGIN, Opened, PAGE, POLICY, Scope, keys_of};
use crate::format::{Block, Counts, DELIVERED, Digest, Heading, PASSED, Page, ShortId, page_digest, short_id};

const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// What the auditor knows beforehand.
pub enum Anchor {
    Network(NetworkId),
    /// The IDs of one router that is in no network.
    Realms(Vec<RealmId>),
}

/// A site's number. A router outside a network has 0.
type Number = u32;

struct Identities<'a> {
    anchor: &'a Anchor,
    /// The oldest first.
    policies: Vec<Records>,
}

impl Identities<'_> {
    fn site(&self, realm: RealmId) -> Option<(Number, String)> {
        let in_policy =
            |it: &Records| it.holder(realm).map(|site| (it.member(site).number, it.description()[site].name.clone()));
        match self.anchor {
            Anchor::Network(_) => self.policies.iter().rev().find_map(in_policy),
            Anchor::Realms(realms) => realms.contains(&realm).then(|| (0, format!("{:.16}", realms[0]))),
        }
    }

    fn name(&self, realm: RealmId) -> String {
        self.site(realm).map_or_else(|| format!("{realm:.16}"), |(_, name)| name)
    }

    fn short_name(&self, id: ShortId) -> String {
        let key =
            self.policies.iter().flat_map(Records::members).find_map(|it| it.key.filter(|key| short_id(*key) == id));
        key.map_or_else(|| hex::encode(id), |key| self.name(key))
    }

    fn in_force(&self, block: &Block) -> Vec<&Records> {
        self.policies.iter().filter(|it| block.policies.contains(&it.digest)).collect()
    }
}

/// All of one site's records of a flow that have the same path and verdict.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    flow: Flow,
    path: Vec<String>,
    verdict: String,
    rule: Option<String>,
}

struct Total {
    counts: Counts,
    inspectors: Vec<String>,
    serial: u64,
    problem: Option<String>,
}

struct Reading<'a> {
    identities: Identities<'a>,
    scope: Scope,
    pages: HashMap<Digest, &'a [u8]>,
    gaps: Vec<Gap>,
}

impl Reading<'_> {
    /// `receivers` are the keys whose pages must be there. `None` stands for all, at the exporter.
    fn totals(&mut self, chain: &Chain, receivers: Option<&BTreeSet<ShortId>>) -> Result<HashMap<Key, Total>> {
        let (Scope { since, until, to }, mut totals) = (self.scope.clone(), HashMap::<_, Total>::new());
        let margin = if receivers.is_some() { MARGIN } else { Default::default() };
        self.gaps.extend(chain.gaps(&self.scope, receivers.is_none(), |id| self.identities.short_name(id)));
        for block in chain.blocks.iter().filter(|block| block.until + margin >= since) {
            let (policies, during) = (self.identities.in_force(block), [block.from, block.until]);
            for entry in block.pages.iter().filter(|entry| receivers.is_none_or(|keys| keys.contains(&entry.receiver)))
            {
                let Some(bytes) = self.pages.get(&entry.digest) else {
                    let cause =
                        format!("records of flows from {} are missing", self.identities.short_name(entry.sender));
                    self.gaps
                        .extend((block.until >= since && block.from <= until).then(|| chain.gap(during, cause, true)));
                    continue;
                };
                let page =
                    Page::from_bytes(bytes).ok().filter(|page| page.heading.ends() == [entry.sender, entry.receiver]);
                let Page { heading: Heading { path: hops, verdict, rule }, flows } =
                    page.context("a page of it is malformed")?;
                let path: Vec<_> = hops.iter().map(|(realm, _)| self.identities.name(*realm)).collect();
                let reads = hops.iter().zip(&path).filter(|((_, vnode), _)| Role::of(*vnode) == Role::Inspector);
                let is_in_network = matches!(self.identities.anchor, Anchor::Network(_));
                let inspectors: Vec<_> = reads.filter(|_| is_in_network).map(|(_, name)| name.clone()).collect();
                let is_judged = is_in_network && receivers.is_none() && [DELIVERED, PASSED].contains(&&*verdict);
                for record in
                    flows.iter().filter(|it| it.counts.last + margin >= since && it.counts.first <= until + margin)
                {
                    let (flow, counts) = (record.flow(), record.counts);
                    if to.is_some_and(|to| !to.contains(&flow.destination)) {
                        continue;
                    }
                    let checks = policies.iter().rev().filter(|_| is_judged).map(|it| policy::check(&flow, &hops, it));
                    let unknown = || is_judged.then(|| "the policy of its time is missing".into());
                    let problem = checks.reduce(|latest, earlier| earlier.or(latest)).map_or_else(unknown, Result::err);
                    let key = Key { flow, path: path.clone(), verdict: verdict.clone(), rule: rule.clone() };
                    let new = || Total { counts, inspectors: inspectors.clone(), serial: 0, problem: None };
                    let total = totals.entry(key).and_modify(|it| it.counts.add(counts)).or_insert_with(new);
                    (total.serial, total.problem) = (block.serial, total.problem.take().or(problem));
                }
            }
        }
        Ok(totals)
    }
}

fn flow_report(site: &str, Key { flow, path, verdict, rule }: Key, total: Total) -> FlowReport {
    let (Total { counts: Counts { first, last, packets, bytes }, inspectors, serial, problem }, site) =
        (total, site.into());
    let (Flow { source, destination, protocol, ports: [src_port, dst_port] }, confirmed_by) = (flow, Vec::new());
    let [first, last] = [first, last].map(|time| time.seconds());
    FlowReport {
        source,
        destination,
        protocol,
        src_port,
        dst_port,
        first,
        last,
        packets,
        bytes,
        path,
        inspectors,
        confirmed_by,
        site,
        verdict,
        rule,
        serial,
        problem,
    }
}

fn chains(
    opened: &Opened<'_>,
    identities: &Identities<'_>,
    verifier: &mut Verifier,
) -> Result<BTreeMap<Number, Chain>> {
    let mut chains = BTreeMap::new();
    for item in opened.items(BLOCK) {
        let block = Signed::<Block>::from_bytes(item).ok().filter(|block| verifier.signatures.check(block).is_ok());
        let block = block.context("a block of records has been changed since its site signed it")?;
        let (number, name) =
            identities.site(block.signer()).context("a block of records is signed by no site of this network")?;
        chains.entry(number).or_insert(Chain { name, blocks: Vec::new() }).blocks.push(block);
    }
    Ok(chains)
}

/// The counters start again when the guard does.
fn guard_stopped(chain: &Chain, scope: &Scope) -> BTreeMap<String, u64> {
    let (mut sums, mut known) = (BTreeMap::<_, u64>::new(), HashMap::new());
    for (block, (reason, count)) in chain.blocks.iter().flat_map(|block| block.guard.iter().map(move |it| (block, it)))
    {
        let new = count.checked_sub(known.insert(reason, *count).unwrap_or(0)).unwrap_or(*count);
        if new > 0 && block.until >= scope.since && block.from <= scope.until {
            sums.entry(reason.clone()).and_modify(|sum| *sum = sum.saturating_add(new)).or_insert(new);
        }
    }
    sums
}

/// It fails if the file is not genuine. What a genuine file shows is in the report.
pub fn verify(bytes: &[u8], anchor: &Anchor) -> Result<Report> {
    let mut verifier = Verifier::default();
    let (opened, mut policies) = (Opened::of(bytes, &mut verifier)?, Vec::new());
    if let Anchor::Network(id) = anchor {
        let read = opened.items(POLICY).map(|log| Records::from_log(*id, log, &mut verifier).ok());
        policies = read.collect::<Option<_>>().context("it is of another network; check the ID")?;
        policies.sort_by_key(|it: &Records| (it.manifest.version, it.log.end()));
    }
    let identities = Identities { anchor, policies };
    let (own, site) =
        identities.site(opened.exporter).context("it is not signed by a site with that ID; check the ID")?;
    let mut chains = chains(&opened, &identities, &mut verifier)?;
    let own_chain = chains.remove(&own).unwrap_or(Chain { name: site.clone(), blocks: Vec::new() });
    ensure!(opened.scope.since <= opened.scope.until, "its span ends before it starts");
    let (keys, pages) =
        (keys_of(own, &identities.policies), opened.items(PAGE).map(|it| (page_digest(it), it)).collect());
    let mut reading = Reading { identities, scope: opened.scope.clone(), pages, gaps: Vec::new() };
    let mut received = reading.totals(&own_chain, None)?;
    let others = chains.values().map(|chain| Ok((chain.name.clone(), reading.totals(chain, Some(&keys))?)));
    let others = others.collect::<Result<BTreeMap<_, _>>>()?;

    let (Reading { identities, scope, gaps, .. }, mut notes) = (reading, Vec::new());
    let (mut gaps, mut refused) = (chain::join(gaps), Vec::new());
    let beginning = own_chain.blocks.first().map_or(scope.since, |block| block.from);
    for (name, totals) in &others {
        let in_span = totals.iter().filter(|(_, it)| it.counts.last >= scope.since && it.counts.first <= scope.until);
        let (passed, dropped): (Vec<_>, _) = in_span.partition(|(key, _)| key.verdict == PASSED);
        let arrivals: std::collections::HashSet<_> = received.keys().map(|key| (key.flow, &key.path)).collect();
        let lost = passed.iter().filter(|(key, _)| !arrivals.contains(&(key.flow, &key.path))).count() as u64;
        notes.extend(
            (lost > 0).then(|| format!("{name} passed {} of which {site} has no record", counted(lost, "flow"))),
        );
        // Deleting all records starts a new chain, which only the inspectors can tell from a first start.
        if passed.iter().any(|(_, it)| it.counts.last + CLOCK_SLACK < beginning) {
            let cause = format!("{name} passed flows to it before its records begin");
            gaps.push(own_chain.gap([scope.since, beginning], cause, true));
        }
        let copy = |Total { counts, inspectors, serial, .. }: &Total| Total {
            counts: *counts,
            inspectors: inspectors.clone(),
            serial: *serial,
            problem: None,
        };
        refused.extend(dropped.into_iter().map(|(key, total)| flow_report(name, key.clone(), copy(total))));
    }
    let dropped = received.extract_if(|key, _| ![DELIVERED, PASSED].contains(&&*key.verdict));
    refused.extend(dropped.map(|(key, total)| flow_report(&site, key, total)));
    let (mut flows, mut unconfirmed) = (Vec::new(), BTreeMap::<_, u64>::new());
    for (key, total) in received {
        // An inspector joins fragments, and so has no record of the later ones.
        let is_compared =
            key.verdict == DELIVERED && !([TCP, UDP].contains(&key.flow.protocol) && key.flow.ports == [0; 2]);
        let (passed, mut report) = (Key { verdict: PASSED.into(), ..key.clone() }, flow_report(&site, key, total));
        for name in report.inspectors.iter().filter(|_| is_compared) {
            let packets = others.get(name).map(|totals| totals.get(&passed).map_or(0, |it| it.counts.packets));
            // A crash loses up to a minute of counts from before its gap.
            let excuses = |gap: &Gap| {
                gap.site == *name && gap.from <= report.last + MARGIN.as_secs() && gap.until >= report.first
            };
            match packets {
                Some(packets) if packets >= report.packets => report.confirmed_by.push(name.clone()),
                Some(packets) if !gaps.iter().any(excuses) => {
                    report.problem.get_or_insert(format!(
                        "{name} has a record of {packets} of its {}",
                        counted(report.packets, "packet")
                    ));
                }
                _ => *unconfirmed.entry(name.clone()).or_default() += 1,
            }
        }
        flows.push(report);
    }
    for (name, count) in unconfirmed {
        notes.push(format!(
            "the records of {name} are not here for {}, so only {site} vouches for those",
            counted(count, "flow")
        ));
    }
    let signers: BTreeSet<_> =
        chains.values().chain([&own_chain]).flat_map(|it| &it.blocks).map(Signed::signer).collect();
    for key in signers.into_iter().filter(|key| identities.policies.iter().any(|it| it.is_revoked(*key))) {
        notes.push(format!("a key with which {} signed has since been revoked", identities.name(key)));
    }
    for list in [&mut flows, &mut refused] {
        list.sort_by_cached_key(|it| {
            (it.first, it.source, it.src_port, it.destination, it.dst_port, it.protocol, it.path.clone())
        });
    }
    let latest = identities.policies.last();
    let report = Report {
        ok: false,
        conclusion: String::new(),
        network: latest.and_then(|it| it.description().network.clone()),
        network_id: latest.map(|it| it.id.to_string()),
        since: scope.since.seconds(),
        until: scope.until.seconds(),
        to: scope.to.map(|to| to.to_string()),
        guard_stopped: guard_stopped(&own_chain, &scope),
        site,
        flows,
        refused,
        gaps,
        notes,
    };
    Ok(report.conclude())
}
