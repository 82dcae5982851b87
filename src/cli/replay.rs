use std::fs::{self, File};
use std::io::BufWriter;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use waybill_config::gateway::GatewayConfig;

use anyhow::{Context, Result, bail};
use waybill_dataplane::offline::OfflineWorker;
use waybill_linux::capture::CaptureWriter;
use waybill_network::installation::load_config;
use waybill_wire::ethernet;
use waybill_wire::port::PortId;
use waybill_wire::suggest::suggest;

use super::output::{Format, cannot_write};
use super::{captures, status};

/// Run captures through the real pipeline, with their timestamps as the clock
///
/// Packets go in the order of their timestamps, and every link is up. The same input always gives the same output.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  waybill replay --config b.toml --in west=from-a.pcap --in east=from-c.pcap --out out"
)]
pub struct Args {
    /// The router's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// A pcap or pcapng file, and the port that it arrives at. Port "local" takes IP packets for the gateway
    #[arg(long = "in", value_name = "PORT=CAPTURE", required = true, num_args = 1.., value_parser = parse_input)]
    inputs: Vec<(String, PathBuf)>,
    /// Where to write PORT.pcap for every port
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write the gateway's packets in clear. A capture cannot answer a handshake, so sealed routes drop theirs
    #[arg(long)]
    no_seal: bool,
}

fn parse_input(text: &str) -> Result<(String, PathBuf), &'static str> {
    text.split_once('=').map(|(port, file)| (port.into(), file.into())).ok_or("write PORT=CAPTURE, as in west=in.pcap")
}

struct Sink {
    port: PortId,
    path: PathBuf,
    writer: CaptureWriter<BufWriter<File>>,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let mut config = load_config(&self.config)?;
        config.gateway.iter_mut().filter(|_| self.no_seal).for_each(GatewayConfig::stop_sealing);
        let ports: Vec<_> =
            config.port_names().filter(|(id, _)| *id != PortId::LOCAL || config.gateway.is_some()).collect();
        let files = self.read_inputs(&ports)?;
        let mut timeline = Vec::new();
        for ((port, bytes), (_, path)) in files.iter().zip(&self.inputs) {
            let records = captures::records(path, bytes)?;
            timeline.extend(records.into_iter().map(|record| (*port, record)));
        }
        // The sort is stable, so packets with one timestamp keep the order of the arguments and the files.
        timeline.sort_by_key(|(_, record)| record.time);

        let mut sinks = self.create_outputs(&ports)?;
        let longest = captures::longest_packet(timeline.iter().map(|(_, record)| record));
        let mut router = OfflineWorker::for_captures(config, longest).with_context(captures::cannot_start_pipeline)?;
        for (port, record) in timeline {
            router.feed_frame(port, record.as_ethernet())?;
            router.run_until_idle(record.time);
            for Sink { port, path, writer } in &mut sinks {
                let write = |packet: &[u8]| match *port {
                    PortId::LOCAL => writer.write(record.time, &[&ethernet::header_for(packet), packet]),
                    _ => writer.write(record.time, &[packet]),
                };
                router.drain(*port, write).with_context(|| cannot_write(path))?;
            }
        }
        for Sink { path, writer, .. } in sinks {
            writer.finish().with_context(|| cannot_write(&path))?;
        }
        format.print(&router.status(), status::describe)
    }

    fn read_inputs(&self, ports: &[(PortId, &str)]) -> Result<Vec<(PortId, Vec<u8>)>> {
        let mut room = captures::MAX_INPUT_LEN;
        let read = |(name, path): &(String, PathBuf)| {
            let Some(&(port, _)) = ports.iter().find(|(_, known)| known == name) else {
                bail!(
                    "{} has no port {name:?}; {}",
                    self.config.display(),
                    suggest(name, ports.iter().map(|(_, name)| *name))
                );
            };
            let bytes = captures::read(path, room)?;
            room -= bytes.len() as u64;
            Ok((port, bytes))
        };
        self.inputs.iter().map(read).collect()
    }

    fn create_outputs(&self, ports: &[(PortId, &str)]) -> Result<Vec<Sink>> {
        let paths: Vec<_> = ports.iter().map(|(_, name)| self.out.join(format!("{name}.pcap"))).collect();
        let identity = |path: &Path| fs::metadata(path).ok().map(|metadata| (metadata.dev(), metadata.ino()));
        if let Some(path) = paths.iter().find(|path| {
            identity(path).is_some_and(|it| self.inputs.iter().any(|(_, input)| identity(input) == Some(it)))
        }) {
            bail!("{} is an input, and would be overwritten; choose another directory for --out", path.display());
        }
        paths.iter().try_for_each(|path| captures::ensure_replaceable(path))?;
        fs::create_dir_all(&self.out).with_context(|| format!("cannot make the directory {}", self.out.display()))?;
        let create = |(&(port, _), path): (&(PortId, &str), PathBuf)| {
            let file = BufWriter::new(captures::create(&path)?);
            let writer = CaptureWriter::new(file).with_context(|| cannot_write(&path))?;
            Ok(Sink { port, path, writer })
        };
        ports.iter().zip(paths).map(create).collect()
    }
}
