use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use waybill_admin::client::ask;
use waybill_admin::request::{PathRequest, RateRequest, Request, ReserveRequest};
use waybill_admin::reservations::{CarriedReport, Deleted, LinkUse, OwnReport, Requested, Reservations};
use waybill_config::values;
use waybill_linux::clock;
use waybill_reservations::demands::DemandFile;
use waybill_reservations::fairness::Demand;
use waybill_settings::source::Fault;
use waybill_settings::units;
use waybill_wire::rate::Rate;

use super::output::{self, Format, rounded, table};
use super::{Daemon, REFUSED, UsageError, parsed};

/// Reserve bandwidth along a path, and see how links are shared
#[derive(clap::Subcommand)]
pub enum Command {
    Request(RequestArgs),
    /// List this gateway's reservations, those that the router carries, and what they hold of each link
    #[command(after_help = "Example:\n  sudo waybill reserve list")]
    List {
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Give a reservation back, at every realm on its path
    #[command(after_help = "Example:\n  sudo waybill reserve delete site.isp.example")]
    Delete {
        /// Its destination, or its number in the list
        reservation: String,
        #[command(flatten)]
        daemon: Daemon,
    },
    /// Show each demand's ideal share at one router, by N-Tube's bounded tube fairness
    #[command(after_help = "Example:\n  waybill reserve share config/reserve/proportional.toml")]
    Share {
        /// TOML, with `delta`, [capacity] and [[demand]]
        file: PathBuf,
    },
}

/// Reserve a rate for the gateway's traffic to a realm, and keep it renewed
///
/// A second request for the same realm changes the first. It exits with 1 if a realm refuses, and says which.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo waybill reserve request site.isp.example --rate 10Mbit
  sudo waybill reserve request 10.77.0.4 --rate 50Mbit --min 5Mbit --for 2h --path r2,r3
  sudo waybill reserve request r4 --rate 10Mbit --segment r2,r3")]
pub struct RequestArgs {
    /// A realm's name, an address that it serves, or its ID
    destination: String,
    /// Of IP packets, as in 10Mbit
    #[arg(long, value_parser = parsed(units::rate), allow_hyphen_values = true)]
    rate: Rate,
    /// The least that will do to start with [default: the whole rate]
    #[arg(long, value_name = "RATE", value_parser = parsed(units::rate), allow_hyphen_values = true)]
    min: Option<Rate>,
    /// How long to keep it, as in 90s or 2h [default: until it is deleted]
    #[arg(long = "for", value_name = "TIME", value_parser = parsed(time))]
    lasts: Option<Duration>,
    /// A realm that must be on the path. It may be given several times
    #[arg(long, value_name = "REALM", value_delimiter = ',')]
    via: Vec<String>,
    /// A realm that must not be on the path. It may be given several times
    #[arg(long, value_name = "REALM", value_delimiter = ',')]
    avoid: Vec<String>,
    /// Every realm on the way, in order, with commas. The reservation then never moves
    #[arg(long, value_name = "REALMS", value_delimiter = ',', conflicts_with_all = ["via", "avoid"])]
    path: Option<Vec<String>>,
    /// Reserve only from the first of these two realms to the second. The rest of the path is best effort
    #[arg(long, value_name = "FROM,TO", value_parser = parsed(segment))]
    segment: Option<[String; 2]>,
    #[command(flatten)]
    daemon: Daemon,
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Request(args) => return args.run(format),
            Self::List { daemon } => {
                format.print(&ask(&daemon.socket(), &Request::Reserve(ReserveRequest::List))?, describe_all)
            }
            Self::Delete { reservation, daemon } => {
                let deleted: Deleted = ask(&daemon.socket(), &Request::Reserve(ReserveRequest::Delete(reservation)))?;
                output::warn(
                    deleted.problem.iter().map(|it| format!("{it}, so from there on it stays until it expires")),
                );
                format.print(&deleted, |deleted| format!("deleted reservation {}", deleted.id))
            }
            Self::Share { file } => share(&file, format),
        }?;
        Ok(0)
    }
}

impl RequestArgs {
    fn run(self, format: Format) -> Result<u8> {
        let Self { destination, rate, min, lasts, via, avoid, path, segment, daemon } = self;
        let least = min.unwrap_or(rate);
        ensure!(least <= rate, UsageError("--min is above --rate; lower it".into()));
        let passed = || via.iter().chain(segment.iter().flatten()).chain([&destination]);
        if let Some(both) = avoid.iter().find(|realm| passed().any(|it| it == *realm)) {
            bail!(UsageError(format!("the path must pass {both:?}, and cannot avoid it; remove that --avoid")));
        }
        let way = PathRequest { to: destination, via, avoid, max_hops: None };
        let request = RateRequest { way, path, segment, rate: rate.0, least: least.0, lasts };
        let answer: Requested = ask(&daemon.socket(), &Request::Reserve(ReserveRequest::Request(Box::new(request))))?;
        answer.problem.iter().for_each(|problem| output::note(problem));
        output::warn(&answer.warnings);
        if answer.ok || format == Format::Json {
            format.print(&answer, |answer| describe_own(answer.reservation.as_slice()))?;
        }
        Ok(if answer.ok { 0 } else { REFUSED })
    }
}

fn time(text: &str) -> Result<Duration, Fault> {
    values::lease(text).map_err(|Fault(_, mend)| Fault::new(format!("{text:?} is not a time to keep it for"), mend))
}

fn segment(text: &str) -> Result<[String; 2], Fault> {
    let ends = <[_; 2]>::try_from(Vec::from_iter(text.split(',').map(|end| end.trim().to_owned()))).ok();
    ends.filter(|[from, to]| !from.is_empty() && !to.is_empty() && from != to).ok_or_else(|| {
        Fault::new(format!("{text:?} is not a segment"), "name two different realms of the path, as in r2,r3")
    })
}

fn seconds_left(expires: u64) -> String {
    format!("{} s", expires.saturating_sub(clock::now().seconds()))
}

fn describe_own(reservations: &[OwnReport]) -> String {
    let row = |own: &OwnReport| {
        let to = if own.prefixes.is_empty() { own.destination.clone() } else { own.prefixes.join(", ") };
        let [asked, rate] = [own.asked, own.rate].map(|rate| Rate(rate).to_string());
        let segment = own.segment.as_ref().map(|[from, to]| format!(" (from {from} to {to})")).unwrap_or_default();
        [
            own.id.to_string(),
            to,
            own.path.join(" > ") + &segment,
            asked,
            rate,
            own.expires.map_or("-".into(), seconds_left),
        ]
    };
    let remark = |own: &OwnReport| {
        let narrowest = own.narrowest.as_ref().map(|realm| format!("{realm} gives the least"));
        Some(format!("{}: {}\n", own.id, own.problem.clone().or(narrowest)?))
    };
    table(["", "to", "path", "asked", "granted", "term"], reservations.iter().map(row), 3)
        + &reservations.iter().filter_map(remark).collect::<String>()
}

fn describe_all(Reservations { own, carried, links }: &Reservations) -> String {
    let other = |it: &CarriedReport| {
        let [source, destination, from, to] = [&it.source, &it.destination, &it.from, &it.to].map(String::clone);
        [source, destination, from, to, Rate(it.link_rate).to_string(), seconds_left(it.expires)]
    };
    let link = |it: &LinkUse| [it.port.clone(), Rate(it.capacity).to_string(), Rate(it.reserved).to_string()];
    let parts = [
        (!own.is_empty()).then(|| describe_own(own)),
        (!carried.is_empty())
            .then(|| table(["source", "destination", "in", "out", "on links", "term"], carried.iter().map(other), 4)),
        (own.is_empty() && carried.is_empty()).then(|| "there are no reservations\n".into()),
        Some(table(["port", "capacity", "reserved"], links.iter().map(link), 1)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

fn share(file: &Path, format: Format) -> Result<()> {
    let DemandFile { router, demands, interfaces, sources } = DemandFile::load(file)?;
    let shares: Vec<_> = router.ideal_shares(&demands).into_iter().map(rounded).collect();
    let row = |(&Demand { source, ingress, egress, rate }, share): (&Demand, &f64)| {
        let [source, from, to] = [&sources[source], &interfaces[ingress], &interfaces[egress]].map(String::clone);
        [source, from, to, rate.to_string(), share.to_string()]
    };
    format.print(&json!({ "shares": shares }), |_| {
        table(["source", "from", "to", "demand", "share"], demands.iter().zip(&shares).map(row), 3)
    })
}
