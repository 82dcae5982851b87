//! Writes an experiment's results: CSV as each run ends, and then plots and a summary.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::{Value, json};
use waybill_lab::experiment::file::Experiment;
use waybill_lab::experiment::plots;
use waybill_lab::experiment::results::{RunResult, median};
use waybill_wire::text::rounded_to;

use crate::cli::output::{self, Format, cannot_write, csv_cell, rounded};

const CSV_NAME: &str = "results.csv";

pub struct Report<'a> {
    experiment: &'a Experiment,
    csv_path: PathBuf,
    csv: File,
    results: Vec<RunResult>,
}

/// Earlier results are never written over.
fn new_directory(experiment: &Path) -> PathBuf {
    let name = format!("{}-results", experiment.file_stem().unwrap_or_default().to_string_lossy());
    let numbered = (2..).map(|number| format!("{name}-{number}"));
    std::iter::once(name.clone()).chain(numbered).map(PathBuf::from).find(|it| !it.exists()).unwrap_or_default()
}

impl<'a> Report<'a> {
    pub fn create(experiment: &'a Experiment, directory: Option<PathBuf>) -> Result<Self> {
        let directory = directory.unwrap_or_else(|| new_directory(experiment.source.path()));
        fs::create_dir_all(&directory).with_context(|| cannot_write(&directory))?;
        let csv_path = directory.join(CSV_NAME);
        let csv = match File::create_new(&csv_path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{} holds earlier results; move it, or name another directory", csv_path.display())
            }
            outcome => outcome.with_context(|| cannot_write(&csv_path))?,
        };
        let mut report = Self { experiment, csv_path, csv, results: Vec::new() };
        let measures = experiment.measures.iter().map(String::as_str);
        let heading: Vec<_> = report.parameters().chain(["run", "seed", "sample"]).chain(measures).collect();
        report.write(&(heading.join(",") + "\r\n"))?;
        Ok(report)
    }

    /// The seed has a column of its own.
    fn parameters(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.experiment.parameters.0.iter().map(|it| &*it.name).filter(|name| *name != "seed")
    }

    fn write(&mut self, text: &str) -> Result<()> {
        self.csv.write_all(text.as_bytes()).with_context(|| cannot_write(&self.csv_path))
    }

    pub fn add(&mut self, result: RunResult) -> Result<()> {
        let cell =
            |text: &str| if text.parse::<f64>().is_ok_and(f64::is_finite) { text.into() } else { csv_cell(text) };
        let values: String = self.parameters().filter_map(|name| Some(cell(result.values.get(name)?) + ",")).collect();
        let row = |index: usize| {
            let sample =
                |name: &String| result.of(name).get(index).map(|it| rounded(*it).to_string()).unwrap_or_default();
            let samples: Vec<_> = self.experiment.measures.iter().map(sample).collect();
            format!("{values}{},{},{},{}\r\n", result.run, result.seed, index + 1, samples.join(","))
        };
        let rows: String = (0..result.samples.values().map(Vec::len).max().unwrap_or(0)).map(row).collect();
        self.write(&rows)?;
        self.results.push(result);
        Ok(())
    }

    /// Says where the runs so far are, or leaves nothing behind if there are none.
    pub fn abandon(&self, error: anyhow::Error) -> anyhow::Error {
        if !self.results.is_empty() {
            return anyhow!("{error:#}; the runs before it are in {}", self.csv_path.display());
        }
        let _ = fs::remove_file(&self.csv_path).and_then(|()| self.csv_path.parent().map_or(Ok(()), fs::remove_dir));
        error
    }

    pub fn finish(self, format: Format) -> Result<()> {
        let mut files = vec![self.csv_path.display().to_string()];
        for (name, svg) in plots::draw(self.experiment, &self.results) {
            let path = self.csv_path.with_file_name(format!("{name}.svg"));
            fs::write(&path, svg).with_context(|| cannot_write(&path))?;
            files.push(path.display().to_string());
        }
        let run = |result: &RunResult| {
            let values: Value = result.values.0.iter().cloned().collect();
            let samples = |(name, samples): (&String, &Vec<f64>)| {
                (name.clone(), Vec::from_iter(samples.iter().copied().map(rounded)))
            };
            let measures: Value = result.samples.iter().map(samples).collect();
            json!({ "parameters": values, "run": result.run, "seed": result.seed, "measures": measures })
        };
        let report = json!({ "files": files, "runs": self.results.iter().map(run).collect::<Vec<_>>() });
        format.print(&report, |_| format!("{}wrote {}", self.summary(), files.join(", ")))
    }

    /// The median of each measure: in a row for each combination, or one under another if nothing is swept.
    fn summary(&self) -> String {
        let Experiment { parameters, measures, .. } = self.experiment;
        let (swept, combinations) = (Vec::from_iter(parameters.swept().map(String::from)), parameters.combinations());
        let shown = |values, name: &String| {
            median(&self.results, values, name).map(|it| rounded_to(it, 4).to_string()).unwrap_or_default()
        };
        if swept.is_empty() {
            let rows = measures.iter().map(|name| [name.clone(), shown(&combinations[0], name)]);
            return output::table(["measure", "median"], rows, 1);
        }
        let rows = combinations.iter().map(|values| {
            let own = swept.iter().map(|name| values.get(name).unwrap_or_default().to_owned());
            own.chain(measures.iter().map(|name| shown(values, name))).collect()
        });
        output::grid(std::iter::once([&swept[..], measures].concat()).chain(rows).collect(), swept.len())
    }
}
