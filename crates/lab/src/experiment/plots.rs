//! An experiment's results as pictures.

use super::file::{Experiment, Plot};
use super::measure::Statistic;
use super::parameters::Combination;
use super::results::{RunResult, median};
use crate::picture::plot::{self, MAX_SERIES, Series};

/// The name and the SVG of each picture. A plot with many lines takes several.
pub fn draw(experiment: &Experiment, results: &[RunResult]) -> Vec<(String, String)> {
    let default = |measure: &String| {
        let is_series = results.iter().any(|result| result.of(measure).len() > 1);
        let x = if is_series { Some("sample") } else { experiment.parameters.swept().next() };
        Plot { x: x.map(String::from), y: vec![measure.clone()], label: measure.clone() }
    };
    let defaults: Vec<_> = experiment.measures.iter().filter(|_| experiment.plots.is_empty()).map(default).collect();
    let mut pictures = Vec::<(String, String)>::new();
    for plot in experiment.plots.iter().chain(&defaults) {
        for svg in draw_one(experiment, plot, results) {
            let names = std::iter::once(plot.y[0].clone()).chain((2..).map(|number| format!("{}-{number}", plot.y[0])));
            let name = names.into_iter().find(|name| pictures.iter().all(|(taken, _)| taken != name));
            pictures.push((name.unwrap_or_default(), svg));
        }
    }
    pictures
}

/// As `20ms` is 20 and `ms`.
fn number_and_unit(text: &str) -> Option<(f64, &str)> {
    let (number, unit) =
        text.split_at(text.find(|it: char| !it.is_ascii_digit() && !"-.".contains(it)).unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim()))
}

/// The unit that all the values have, if they are all numbers.
fn common_unit(values: &[String]) -> Option<&str> {
    let quantities = values.iter().map(|value| number_and_unit(value)).collect::<Option<Vec<_>>>()?;
    let mut units = quantities.into_iter().filter(|(number, _)| *number != 0.0).map(|(_, unit)| unit);
    let first = units.next().unwrap_or_default();
    units.all(|unit| unit == first).then_some(first)
}

fn draw_one(experiment: &Experiment, plot: &Plot, results: &[RunResult]) -> Vec<String> {
    let subtitle = if experiment.runs > 1 { format!("Medians of {} runs", experiment.runs) } else { "One run".into() };
    let (titles, combinations) = ([&*experiment.title, &*subtitle], experiment.parameters.combinations());
    let parameter = plot.x.as_deref().and_then(|x| experiment.parameters.get(x));
    let unit = parameter.map_or(Some(""), |it| common_unit(&it.values));
    let x = plot.x.as_deref().filter(|_| unit.is_some());
    // A line or a bar is named by all that sets it apart.
    let name = |measure: &str, values: &Combination| {
        let others = values.describe(experiment.parameters.swept().filter(|name| Some(*name) != x));
        match (plot.y.len(), others.is_empty()) {
            (_, true) => measure.to_owned(),
            (1, false) => others,
            (_, false) => format!("{measure}, {others}"),
        }
    };
    let pairs = plot.y.iter().flat_map(|measure| combinations.iter().map(move |values| (measure, values)));
    let Some(x) = x else {
        let bar = |(measure, values): (&String, _)| Some((name(measure, values), median(results, values, measure)?));
        return vec![plot::bars(titles, &plot.label, &pairs.filter_map(bar).collect::<Vec<_>>())];
    };
    let mut lines = Vec::<Series>::new();
    for (measure, values) in pairs {
        let points = match values.get(x).and_then(number_and_unit) {
            Some((x, _)) => median(results, values, measure).map(|y| [x, y]).into_iter().collect(),
            None => by_sample(results, values, [x, measure]),
        };
        let name = name(measure, values);
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.extend(points),
            None => lines.push(Series { name, points }),
        }
    }
    lines.iter_mut().for_each(|line| line.points.sort_by(|one, other| one[0].total_cmp(&other[0])));
    let x_label = unit.filter(|it| !it.is_empty()).map_or(x.into(), |unit| format!("{x}, {unit}"));
    lines.chunks(MAX_SERIES).map(|lines| plot::lines(titles, [&x_label, &plot.label], lines)).collect()
}

/// A point for each sample, whose two coordinates are medians over the runs.
fn by_sample(results: &[RunResult], values: &Combination, axes: [&str; 2]) -> Vec<[f64; 2]> {
    let runs: Vec<_> = results.iter().filter(|result| result.values == *values).collect();
    let coordinate = |axis: &str, index: usize| match axis {
        "sample" => Some(index as f64 + 1.0),
        _ => Statistic::Median.of(&runs.iter().filter_map(|run| run.of(axis).get(index).copied()).collect::<Vec<_>>()),
    };
    (0..).map_while(|index| Some([coordinate(axes[0], index)?, coordinate(axes[1], index)?])).collect()
}
