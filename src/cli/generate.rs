use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::Serialize;
use waybill_lab::generator::icing::{IcingSource, Placement};
use waybill_lab::generator::mix::{self, Mix};
use waybill_lab::generator::rbf::{MAX_RULES, RbfSource};
use waybill_lab::generator::sink::Sink;
use waybill_lab::generator::{Shape, Source};
use waybill_linux::clock;
use waybill_network::installation::load_config;
use waybill_rbf::rule_file::RuleFile;
use waybill_settings::keys;
use waybill_wire::BATCH;
use waybill_wire::ethernet::Mac;
use waybill_wire::path::{MAX_HOPS, MIN_HOPS, Vnode};

use super::interrupt::Interrupt;
use super::output::{self, Format, counted};
use super::{UsageError, captures, within};

/// The packet rate that a file's timestamps show, without `--rate`.
const DEFAULT_FILE_RATE: u64 = 100_000;
/// The longest consent that a realm may grant.
const MAX_LIFETIME_SECONDS: usize = 8 * 3600;

/// Make valid and bad packets for a router, and send them or write them to a capture
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  sudo waybill gen icing --config transit.toml --interface eth1 --rate 50000")]
pub enum Command {
    Icing(IcingArgs),
    Rbf(RbfArgs),
}

/// Make ICING packets as they would reach one router, with the keys of its configuration
#[derive(clap::Args)]
#[command(after_help = "Examples:
  waybill gen icing --config transit.toml --from west --to east --count 1000000 --out load.pcap
  sudo waybill gen icing --config transit.toml --mix valid=90,bad_consent=9,replay=1 --rate 50000 --interface eth1")]
pub struct IcingArgs {
    /// The configuration of the router that is to get them
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The router's port that they come in by [default: the first that its policy allows]
    #[arg(long, value_name = "PORT")]
    from: Option<String>,
    /// The port that they leave by, or local [default: likewise]
    #[arg(long, value_name = "PORT")]
    to: Option<String>,
    /// The router's vnode [default: likewise]
    #[arg(long, value_name = "N")]
    vnode: Option<u32>,
    /// The length of each path [default: 7, or what --index needs]
    #[arg(long, value_name = "N", value_parser = within(MIN_HOPS..=MAX_HOPS - 1))]
    hops: Option<usize>,
    /// The router's place on it, from 1 [default: the middle]
    #[arg(long, value_name = "N", value_parser = within(1..=MAX_HOPS - 2))]
    index: Option<usize>,
    /// How many paths the valid packets take in turn
    #[arg(long, value_name = "N", default_value = "100", value_parser = within(1..=100_000))]
    paths: usize,
    /// Seal them, under a key that no hop has. A hop that forwards cannot tell, and one that must read drops them
    #[arg(long)]
    seal: bool,
    #[arg(long, value_name = "KIND=WEIGHT,…", default_value = "valid", help = mix_help::<IcingSource>(), value_parser = mix::<IcingSource>)]
    mix: Mix,
    #[command(flatten)]
    common: Common,
}

/// Make RBF packets, under rules that it signs
#[derive(clap::Args)]
#[command(after_help = "Example:
  waybill gen rbf --certifier certifier.secret --source 10.0.1.1 --destination 10.0.2.1 --mix all --out rbf.pcap")]
pub struct RbfArgs {
    /// The key of a certifier that the router trusts
    #[arg(long, value_name = "FILE")]
    certifier: PathBuf,
    /// The rule to sign [default: one that sends to --destination]
    #[arg(long, value_name = "FILE")]
    rule: Option<PathBuf>,
    /// How many signed copies of it the valid packets take in turn
    #[arg(long, value_name = "N", default_value = "100", value_parser = within(1..=MAX_RULES))]
    rules: usize,
    #[arg(long, value_name = "KIND=WEIGHT,…", default_value = "valid", help = mix_help::<RbfSource>(), value_parser = mix::<RbfSource>)]
    mix: Mix,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("outlet").required(true))]
struct Common {
    /// Send them from this interface
    #[arg(long, value_name = "NAME", group = "outlet")]
    interface: Option<String>,
    /// Write them to this pcap file
    #[arg(long, value_name = "FILE", group = "outlet")]
    out: Option<PathBuf>,
    /// How many to make
    #[arg(long, value_name = "N", default_value = "100000", value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// Packets a second [default: as fast as it can, or 100000 in a file]
    #[arg(long, value_name = "PPS", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Bytes in each frame, with the Ethernet header. One in the full form may need more
    #[arg(long, value_name = "BYTES", default_value = "1514", value_parser = within(1..=65_000))]
    frame: usize,
    /// Put the whole path or rule in every packet, and not in one of every 256
    #[arg(long)]
    full: bool,
    /// For how long the consent or lease is good
    #[arg(long, value_name = "SECONDS", default_value = "3600", value_parser = within(1..=MAX_LIFETIME_SECONDS))]
    lifetime: usize,
    /// The router's MAC address
    #[arg(long, value_name = "ADDRESS", default_value = "ff:ff:ff:ff:ff:ff", value_parser = mac)]
    mac: Mac,
    /// The source of the UDP packet inside
    #[arg(long, value_name = "ADDRESS", default_value = "198.18.0.1")]
    source: IpAddr,
    /// Its destination
    #[arg(long, value_name = "ADDRESS", default_value = "198.19.0.1")]
    destination: IpAddr,
    /// Its destination port
    #[arg(long, value_name = "N", default_value = "9")]
    dst_port: u16,
}

fn mix<S: Source>(text: &str) -> Result<Mix, String> {
    Mix::parse(text, S::FAULTS)
}

fn mix_help<S: Source>() -> String {
    let faults: Vec<_> = S::FAULTS.iter().map(|fault| fault.name()).collect();
    format!("The shares of the kinds of packet: all, valid, or the reason for a drop: {}", faults.join(", "))
}

fn mac(text: &str) -> Result<Mac, &'static str> {
    let mut mac = Mac::default();
    hex::decode_to_slice(text.replace([':', '-'], ""), &mut mac.0)
        .map(|()| mac)
        .or(Err("write it as in 02:00:00:00:00:01"))
}

#[derive(Default, Serialize)]
struct Report {
    packets: u64,
    kinds: BTreeMap<&'static str, u64>,
    /// The packets that the link had no room for.
    refused: u64,
    seconds: f64,
    pps: f64,
    /// In Unix seconds.
    expires: u64,
}

impl Command {
    pub fn run(self, format: Format) -> Result<()> {
        let (now, usage) = (clock::now(), |error: anyhow::Error| UsageError(error.to_string()));
        match self {
            Self::Icing(IcingArgs { config, from, to, vnode, hops, index, paths, seal, mix, common }) => {
                let config = load_config(&config)?;
                output::warn(&config.warnings);
                let [from, to] = [from, to].map(|name| name.map(|name| config.port_named(&name)).transpose());
                let (vnode, lifetime) = (vnode.map(Vnode), common.lifetime());
                let placement =
                    Placement { from: from?, to: to?, vnode, hops, index, paths, lifetime, is_sealed: seal };
                common.run(IcingSource::new(&config, &placement, common.shape(), now).map_err(usage)?, mix, format)
            }
            Self::Rbf(RbfArgs { certifier, rule, rules, mix, common }) => {
                output::warn(keys::exposure(&certifier));
                let certifier = keys::read_signing_secret(&certifier)?;
                let bytecode = rule.map(|path| RuleFile::read(&path, &[]).map(|rule| rule.bytecode)).transpose()?;
                let source = RbfSource::new(&certifier, bytecode, rules, common.shape(), now, common.lifetime());
                common.run(source.map_err(usage)?, mix, format)
            }
        }
    }
}

impl Common {
    const fn lifetime(&self) -> Duration {
        Duration::from_secs(self.lifetime as u64)
    }

    const fn shape(&self) -> Shape {
        let Self { frame: frame_len, mac: router, source, destination, dst_port: port, full: is_always_full, .. } =
            *self;
        Shape { frame_len, router, source, destination, port, is_always_full }
    }

    fn run(&self, mut source: impl Source, mut mix: Mix, format: Format) -> Result<()> {
        let rate = self.rate.or(self.out.as_ref().map(|_| DEFAULT_FILE_RATE));
        let due =
            |packets: u64| rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(packets as f64 / rate as f64));
        if rate.is_some_and(|rate| self.count / rate >= self.lifetime as u64) {
            bail!(UsageError("the packets would outlast their consent or lease; raise --lifetime or --rate".into()));
        }
        let mut sink = match &self.out {
            Some(path) if path.as_os_str() == "-" => Err(UsageError("--out takes a file, and not -".into()).into()),
            Some(path) => Sink::file(captures::create(path)?, path),
            None => Sink::interface(self.interface.as_deref().unwrap_or_default()),
        }?;
        // At a low rate a whole batch would be a burst.
        let batch =
            self.rate.filter(|_| self.out.is_none()).map_or(BATCH as u64, |rate| (rate / 1000).clamp(1, BATCH as u64));
        let (interrupt, start, epoch) = (Interrupt::catch()?, Instant::now(), clock::now());
        let (mut report, mut frames) = (Report::default(), vec![Vec::new(); BATCH]);
        while report.packets < self.count
            && interrupt.sleep_until(if self.out.is_some() { start } else { start + due(report.packets) })
        {
            let mut kinds: Vec<_> = (0..batch.min(self.count - report.packets)).map(|_| mix.next_kind()).collect();
            let frames = &mut frames[..kinds.len()];
            source.fill(&mut kinds, frames)?;
            report.refused += sink.send(frames, |at| epoch + due(report.packets + at as u64))?;
            report.packets += kinds.len() as u64;
            kinds.into_iter().for_each(|kind| *report.kinds.entry(mix::name(kind)).or_default() += 1);
        }
        sink.finish()?;
        report.seconds = if self.out.is_some() { due(report.packets) } else { start.elapsed() }.as_secs_f64();
        (report.pps, report.expires) = (report.packets as f64 / report.seconds, (epoch + self.lifetime()).seconds());
        format.print(&report, |report| self.describe(report))
    }

    fn describe(&self, Report { packets, kinds, refused, seconds, pps, expires }: &Report) -> String {
        let kinds: Vec<_> = kinds.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        let summary =
            format!("{} in {seconds:.3} s, {pps:.0} a second: {}", counted(*packets, "packet"), kinds.join(", "));
        let end = waybill_wire::time::UnixTime::from_seconds(*expires).date();
        match &self.out {
            Some(path) => format!("{summary}\n{} is good until {end}", path.display()),
            None if *refused > 0 => format!("{summary}\nthe link had no room for {refused} of them"),
            None => summary,
        }
    }
}
