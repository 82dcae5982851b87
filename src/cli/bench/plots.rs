//! The pictures of the benchmarks' results.

use std::path::Path;

use anyhow::{Context, Result};
use waybill_lab::picture::plot::{self, Series};

use super::results::{CIPHER, Results, Row, machine};
use crate::cli::output::cannot_write;

/// Its name, and its SVG.
pub type Plot = (&'static str, String);

pub fn of_suite(rows: &[Row], results: &Results) -> [Plot; 4] {
    let points = results["icing_sweep"]["points"].as_array().map_or(&[][..], Vec::as_slice);
    let sweep = |title: &str, (axis, label): (&str, &str), fixed: [(&str, u64); 2]| {
        let series = |name: &str, cost: &str| {
            let chosen =
                points.iter().filter(|it| it["short"] == true && fixed.iter().all(|(key, value)| it[key] == *value));
            let points = chosen.filter_map(|it| Some([it[axis].as_f64()?, it.pointer(cost)?.as_f64()?]));
            Series { name: name.into(), points: points.collect() }
        };
        let both = [
            series("Waybill, proving", "/quiet_ns_per_packet"),
            series(&format!("{CIPHER}, encrypting"), "/baselines/0/quiet_ns_per_packet"),
        ];
        plot::lines(
            [title, &format!("{}; the fastest tenth of the rounds", machine(results))],
            [label, "ns a packet"],
            &both,
        )
    };
    // Rules do none of a cipher's work, so that ratio is only a yardstick for the table.
    let like_for_like = rows.iter().filter(|row| !(row.name.starts_with("RBF") && row.baseline == CIPHER));
    let bars: Vec<_> = like_for_like.map(|row| (row.name, row.baseline, row.ratio)).collect();
    [
        ("floor", over_the_floor(results)),
        (
            "ratios",
            plot::ratios(["Packets a second against each baseline, in 1,514-byte frames", &machine(results)], &bars),
        ),
        (
            "frame-size",
            sweep("The cost of hop 3 of 7, by frame size", ("frame", "bytes in a frame"), [("hops", 7), ("index", 3)]),
        ),
        (
            "path-length",
            sweep(
                "The cost of hop 1 in 1,514 bytes, by path length",
                ("hops", "hops"),
                [("frame", 1514), ("index", 1)],
            ),
        ),
    ]
}

fn over_the_floor(results: &Results) -> String {
    let bar = |(name, run): (&'static str, &str)| {
        let [own, floor] = [&results[run], &results[run]["floor"]].map(|cost| cost["ns_per_packet"].as_f64());
        Some((name, "the kernels alone", own? / floor?))
    };
    let runs = [
        ("1,000 paths", "icing"),
        ("Mixed sizes", "icing_mix"),
        ("100,000 paths", "icing_paths"),
        ("Portable kernels", "icing_portable"),
    ];
    let bars: Vec<_> = runs.into_iter().filter_map(bar).collect();
    plot::ratios(["The cost of hop 3 of 7, over that of its hash and AES: less is better", &machine(results)], &bars)
}

/// Gives the paths of the files.
pub fn write(directory: &Path, plots: impl Iterator<Item = Plot>) -> Result<Vec<String>> {
    let write = |(name, svg): Plot| {
        let path = directory.join(format!("{name}.svg"));
        std::fs::write(&path, svg).with_context(|| cannot_write(&path)).map(|()| path.display().to_string())
    };
    plots.map(write).collect()
}
