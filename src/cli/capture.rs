use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use waybill_admin::client::{ask_status, start_capture};
use waybill_admin::spool::{CaptureFilter, CapturedFrame, SpooledFrame};
use waybill_admin::status::Status;
use waybill_config::values;
use waybill_linux::capture::{Notes, PcapngWriter};
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet;
use waybill_wire::port::Direction;

use super::decode::{OPENED, PacketReport};
use super::interrupt::{Interrupt, Wakeup};
use super::output::{self, Format, NO_STDOUT, cannot_write, counted};
use super::{Daemon, UsageError, captures, seconds, within};
use crate::inspect::dissection::FrameDecoder;

/// Capture the running daemon's packets on any kind of port, with the reason for each drop
///
/// Without --out it prints a line for each. In a file, a drop's reason is the packet's comment.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo waybill capture --drops
  sudo waybill capture --inner
  sudo waybill capture --port west -c 1000 -w west.pcapng
  sudo waybill capture -w - | wireshark -k -i -")]
pub struct Args {
    /// Write pcapng to this file, or with - to standard output
    #[arg(short = 'w', long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Only on this port. It may be repeated, and "local" is the gateway
    #[arg(short, long = "port", value_name = "NAME")]
    ports: Vec<String>,
    /// Only packets that come in, or that go out
    #[arg(long)]
    direction: Option<Direction>,
    /// Only packets that are dropped
    #[arg(long)]
    drops: bool,
    /// Also the hellos between neighbours
    #[arg(long)]
    hellos: bool,
    /// Also the IP packet inside each sealed one that this router can read
    #[arg(long)]
    inner: bool,
    /// Keep only so much of each frame
    #[arg(short, long, value_name = "BYTES", value_parser = within(ethernet::HEADER_LEN..=1 << 18))]
    snaplen: Option<usize>,
    /// Stop after so many packets
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after so long, up to an hour [default: at Ctrl-C]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Default, Serialize)]
struct Counts {
    packets: u64,
    dropped: u64,
    /// Packets that the router handled as usual, but that the capture missed.
    lost: u64,
}

enum Sink {
    Lines(FrameDecoder, BufWriter<io::Stdout>),
    Pcapng(PcapngWriter<BufWriter<Box<dyn Write>>>),
}

impl Sink {
    fn write(
        &mut self,
        number: u64,
        CapturedFrame { time, port, direction, dropped, cause, is_opened, len, frame }: CapturedFrame<'_>,
    ) -> io::Result<()> {
        let comment = dropped.map(|reason| {
            format!("dropped as {reason}: {}", if cause.is_empty() { DropReason::explain(reason) } else { cause })
        });
        let comment =
            is_opened.then(|| OPENED.into()).into_iter().chain(comment).reduce(|all, next| all + "; " + &next);
        let notes = Notes { interface: Some(port), direction: Some(direction), comment: comment.as_deref() };
        match self {
            Self::Pcapng(writer) => writer.write(time, frame, len, &notes),
            Self::Lines(frame_decoder, out) => {
                let dissection =
                    frame_decoder.read(time, frame.split_first_chunk().map(|(header, body)| (*header, body)));
                writeln!(out, "{}", PacketReport::new(number, time, notes, &dissection, None))
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Pcapng(writer) => writer.flush(),
            Self::Lines(_, out) => out.flush(),
        }
    }
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let file = self.out.as_deref().filter(|path| *path != Path::new("-"));
        if file.is_none() && format == Format::Json {
            bail!(UsageError("--json needs --out FILE; `waybill decode --json FILE` then gives each packet".into()));
        }
        if self.out.is_some() && file.is_none() && io::stdout().is_terminal() {
            bail!(UsageError("pcapng is not for a terminal; name a file, or pipe it into a program".into()));
        }
        let cannot_write = || file.map_or_else(|| NO_STDOUT.into(), cannot_write);
        let (socket, status) = (self.daemon.socket(), ask_status(&self.daemon.socket())?);
        let Self { direction, drops: drops_only, hellos, inner, snaplen: snap_len, .. } = self;
        let mut stream = start_capture(
            &socket,
            CaptureFilter { ports: self.ports.clone(), direction, drops_only, hellos, inner, snap_len },
        )?;
        let mut sink = self.open(file.map(captures::create).transpose()?, &status).with_context(cannot_write)?;
        let (mut interrupt, deadline) = (Some(Interrupt::catch()?), self.seconds.map(|time| Instant::now() + time));
        output::note("capturing");

        let (mut counts, mut unread, mut buffer) = (Counts::default(), Vec::new(), vec![0; 1 << 18]);
        while self.count != Some(counts.packets) {
            if let Some(interrupt) = interrupt.take_if(|it| it.wait(Some(stream.as_fd()), deadline) != Wakeup::Readable)
            {
                interrupt.release();
                let _ = stream.shutdown(Shutdown::Write);
            }
            match stream.read(&mut buffer) {
                Ok(len @ 1..) => unread.extend_from_slice(&buffer[..len]),
                _ if interrupt.is_none() => break,
                _ => bail!("the daemon has stopped; the {} so far are kept", counted(counts.packets, "packet")),
            }
            let len = self.write_entries(&unread, &mut sink, &mut counts).with_context(cannot_write)?;
            unread.drain(..len);
        }
        if format == Format::Json {
            return format.print(&counts, |_| String::new());
        }
        let lost =
            (counts.lost > 0).then(|| format!("; {} more came too fast, so try --snaplen or a filter", counts.lost));
        output::note(&format!(
            "{}, {} dropped{}",
            counted(counts.packets, "packet"),
            counts.dropped,
            lost.unwrap_or_default()
        ));
        Ok(())
    }

    fn open(&self, file: Option<File>, status: &Status) -> io::Result<Sink> {
        let out: Box<dyn Write> = match file {
            Some(file) => Box::new(file),
            None if self.out.is_some() => Box::new(io::stdout()),
            None => {
                let names =
                    status.realm_names.iter().filter_map(|(id, name)| Some((values::realm_id(id).ok()?, name.clone())));
                return Ok(Sink::Lines(FrameDecoder::new(names.collect()), BufWriter::new(io::stdout())));
            }
        };
        let mut writer = PcapngWriter::new(BufWriter::with_capacity(1 << 18, out))?;
        // Some readers want every interface before the first packet, and one even if there is no packet.
        for port in
            status.real_ports().map(|port| &port.name).filter(|port| self.ports.is_empty() || self.ports.contains(port))
        {
            writer.interface(port)?;
        }
        writer.flush().map(|()| Sink::Pcapng(writer))
    }

    /// Writes each complete entry to the sink, and returns the number of bytes consumed.
    fn write_entries(&self, entries: &[u8], sink: &mut Sink, counts: &mut Counts) -> io::Result<usize> {
        let mut rest = entries;
        while self.count != Some(counts.packets)
            && let Some(entry) = SpooledFrame::read(&mut rest)
        {
            match entry {
                SpooledFrame::Lost(count) => counts.lost += count,
                SpooledFrame::Seen(captured) => {
                    counts.packets += 1;
                    counts.dropped += u64::from(captured.dropped.is_some());
                    sink.write(counts.packets, captured)?;
                }
            }
        }
        sink.flush().map(|()| entries.len() - rest.len())
    }
}
