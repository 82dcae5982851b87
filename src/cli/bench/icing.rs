use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use waybill_config::pipeline::MAX_WORKERS;
use waybill_crypto::hash::HashKernel;
use waybill_crypto::prf::AesKernel;
use waybill_crypto::{Kernel, Kernels};
use waybill_lab::bench::ciphers::{AES_GCM, CHACHA, Meter};
use waybill_lab::bench::samples::Cost;
use waybill_lab::bench::traffic::{Frames, Realms, Workload};
use waybill_lab::bench::{cpu_model, pipeline};
use waybill_wire::icing::Form;
use waybill_wire::path::{MAX_HOPS, MIN_HOPS};

use super::comparison::{Compared, LEGEND, cells, comparison_table};
use crate::cli::output::{Format, table};
use crate::cli::{UsageError, seconds, within};

/// Time the whole pipeline between memory ports, against the cost of encrypting the same payload
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  waybill bench icing --hops 7 --index 3 --frame 1514 --paths 1000 --short\n  waybill bench icing --sweep"
)]
pub struct Args {
    /// The length of each path
    #[arg(long, default_value = "7", value_parser = within(MIN_HOPS..=MAX_HOPS))]
    hops: usize,
    /// The router's place on it, from 1 [default: the middle]
    #[arg(long, value_parser = within(1..=MAX_HOPS - 1))]
    index: Option<usize>,
    /// Bytes in each frame, with the Ethernet header
    #[arg(long, value_name = "BYTES", default_value = "1514", value_parser = within(1..=16000))]
    frame: usize,
    /// How many paths the packets take in turn
    #[arg(long, default_value = "1000", value_parser = within(1..=1_000_000))]
    paths: usize,
    /// Use the short form, as a sender does once a path is known
    #[arg(long)]
    short: bool,
    /// Mix payloads of 40 bytes, 576 bytes and a whole frame, as 7 to 4 to 1
    #[arg(long)]
    mix: bool,
    /// Run the sizes, lengths and indices of the ICING paper's Table 4, in both forms
    #[arg(long, conflicts_with_all = ["hops", "index", "frame", "short", "mix"])]
    sweep: bool,
    /// Worker threads, each with its share of the paths
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=MAX_WORKERS))]
    workers: usize,
    /// How long to run, not counting the baselines
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
    /// The hash kernel: auto, avx512, avx2 or portable
    #[arg(long, value_name = "KERNEL", default_value = "auto", value_parser = HashKernel::named)]
    hash: HashKernel,
    /// The AES kernel: auto, vaes, aesni, armv8 or portable
    #[arg(long, value_name = "KERNEL", default_value = "auto", value_parser = AesKernel::named)]
    aes: AesKernel,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    cost: Cost,
    packets: u64,
    forwarded: u64,
    delivered: u64,
    hops: usize,
    index: usize,
    frame: usize,
    short: bool,
    mean_payload: usize,
    paths: usize,
    workers: usize,
    hash: &'static str,
    aes: &'static str,
    baselines: Vec<Compared>,
    /// The hash and AES kernels alone, on one core.
    floor: Cost,
}

impl Args {
    pub fn run(self, format: Format) -> Result<()> {
        let frames = if self.mix { Frames::Mixed(self.frame) } else { Frames::Fixed(self.frame) };
        let form = if self.short { Form::Short } else { Form::Full };
        let workload =
            Workload { hops: self.hops, index: self.index.unwrap_or(self.hops / 2), frames, paths: self.paths, form };
        workload.check().map_err(|error| UsageError(error.to_string()))?;
        let realms = Realms::generate();
        format.progress(&format!(
            "{}; kernels: {}; workers: {}; paths: {}",
            cpu_model(),
            self.kernels(),
            self.workers,
            self.paths
        ))?;
        if self.sweep {
            return self.sweep(&realms, format);
        }
        format.print(&self.measure(&realms, workload, self.seconds)?, describe)
    }

    const fn kernels(&self) -> Kernels {
        Kernels { hash: self.hash, aes: self.aes }
    }

    fn measure(&self, realms: &Realms, workload: Workload, duration: Duration) -> Result<Report> {
        let (ciphers, payload_lens) = ([CHACHA, AES_GCM], workload.payload_lens());
        let mut meters = ciphers.map(|cipher| Meter::new(cipher, payload_lens.clone()));
        let measured = pipeline::measure(realms, workload, self.workers, self.kernels(), duration, &mut meters)?;
        let cost = measured.samples.cost();
        // OpenSSL takes two seconds at each point, which would make the sweep last a minute.
        let openssl = ciphers.iter().filter(|_| !self.sweep).filter_map(|cipher| cipher.with_openssl(&payload_lens));
        Ok(Report {
            cost,
            floor: measured.floor.cost(),
            packets: measured.samples.packets(),
            forwarded: measured.forwarded,
            delivered: measured.delivered,
            hops: workload.hops,
            index: workload.index,
            frame: workload.max_frame_len(),
            short: workload.form == Form::Short,
            mean_payload: payload_lens.iter().sum::<usize>() / payload_lens.len(),
            paths: workload.paths,
            workers: self.workers,
            hash: self.hash.name(),
            aes: self.aes.name(),
            baselines: meters
                .iter()
                .map(Meter::baseline)
                .chain(openssl)
                .map(|baseline| Compared::new(baseline, cost))
                .collect(),
        })
    }

    fn sweep(&self, realms: &Realms, format: Format) -> Result<()> {
        let sizes = [311, 567, 823, 1335, 1514].map(|frame| (frame, 7, 3));
        let lengths = [3, 7, 10, 20, 30, 35].map(|hops| (1514, hops, 1));
        let indices = [1, 5, 10, 15, 18].map(|index| (831, 20, index));
        let in_both_forms = |(frame, hops, index)| {
            [Form::Short, Form::Full].map(|form| Workload {
                hops,
                index,
                frames: Frames::Fixed(frame),
                paths: self.paths,
                form,
            })
        };
        // These are the points of ICING §7, Table 4. Our full header is longer, and does not fit some of the frames.
        let workloads = sizes
            .into_iter()
            .chain(lengths)
            .chain(indices)
            .flat_map(in_both_forms)
            .filter(|workload| workload.check().is_ok());
        let workloads: Vec<_> = workloads.collect();
        let each = self.seconds / workloads.len() as u32;
        let points =
            workloads.into_iter().map(|workload| self.measure(realms, workload, each)).collect::<Result<Vec<_>>>()?;

        let row = |point: &Report| {
            let [frame, hops, index, payload] =
                [point.frame, point.hops, point.index, point.mean_payload].map(|number| number.to_string());
            let [time, ratio, quiet_time, quiet_ratio] = cells(point.cost, Some(&point.baselines[0]));
            [
                if point.short { "short" } else { "full" }.into(),
                frame,
                hops,
                index,
                payload,
                time,
                ratio,
                quiet_time,
                quiet_ratio,
            ]
        };
        let heading = ["form", "frame", "hops", "index", "payload", "ns/packet", "ratio", "quiet ns", "ratio"];
        format.progress(&format!("Ratios are to ChaCha20-Poly1305 (ring). {LEGEND}\n"))?;
        format.print(&serde_json::json!({ "points": points }), |_| table(heading, points.iter().map(row), 1))
    }
}

fn describe(report: &Report) -> String {
    let Report { hops, index, frame, mean_payload, packets, forwarded, delivered, .. } = report;
    let (form, floor) = (if report.short { "short" } else { "full" }, report.floor.ns_per_packet);
    format!(
        "hop {index} of {hops}, {form} form, frames of up to {frame} bytes, mean payload {mean_payload} bytes\n\
         {packets} packets: {forwarded} forwarded, {delivered} delivered\n\n{}\n\
         The hash and AES kernels alone take {floor:.0} ns on one core, and a worker {:.2} times that floor.",
        comparison_table(report.cost, &report.baselines),
        report.cost.ns_per_packet * report.workers as f64 / floor
    )
}
