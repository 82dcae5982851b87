//! Plots: lines over a common axis, bars, and bars of ratios.

use waybill_wire::text::rounded_to;

use super::svg::{COLOURS, Canvas, FAINT, Font, INK, MUTED, Point};

const WIDTH: f64 = 720.0;
const MARGIN: f64 = 20.0;
const TOP: f64 = 72.0;
pub const MAX_SERIES: usize = COLOURS.len();
/// A line with more points has no dots.
const MAX_DOTS: usize = 60;

pub struct Series {
    pub name: String,
    pub points: Vec<Point>,
}

/// Takes in 0, and runs between round numbers in round steps.
struct Axis {
    step: f64,
    steps: [i32; 2],
    pixels: [f64; 2],
}

impl Axis {
    fn over(values: impl Iterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let widen = |[least, most]: [f64; 2], value: f64| [least.min(value), most.max(value)];
        let [least, most] = values.filter(|value| value.is_finite()).fold([0.0; 2], widen);
        let most = if most > least { most } else { 1.0 };
        let eighth = most / 8.0 - least / 8.0;
        let unit = 10f64.powf(eighth.log10().floor());
        let step = [1.0, 2.0, 5.0].map(|it| it * unit).into_iter().find(|step| eighth <= *step).unwrap_or(10.0 * unit);
        Self {
            step,
            steps: [(least / step).floor(), (most / step).ceil()].map(|it| it.clamp(-9.0, 9.0) as i32),
            pixels,
        }
    }

    fn to_pixel(&self, value: f64) -> f64 {
        let [first, last] = self.steps.map(f64::from);
        self.pixels[0] + (self.pixels[1] - self.pixels[0]) * (value / self.step - first) / (last - first)
    }

    /// For bars: a vertical line at each step, with its value beneath.
    fn draw_grid(&self, canvas: &mut Canvas, bottom: f64, unit: &str) {
        for (x, label) in self.ticks() {
            canvas.line(&[[x, TOP], [x, bottom]], FAINT, 1.0);
            canvas.text([x, bottom + 14.0], Font::new(12.0, MUTED, "middle"), &format!("{label}{unit}"));
        }
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        let label = move |value: f64| match self.step {
            1e-4..1e6 => format!("{value:.decimals$}"),
            _ => format!("{value:.1e}"),
        };
        (self.steps[0]..=self.steps[1])
            .map(|it| f64::from(it) * self.step)
            .map(move |it| (self.to_pixel(it), label(it)))
    }
}

fn titled(height: f64, [title, subtitle]: [&str; 2]) -> Canvas {
    let mut canvas = Canvas::new([WIDTH, height], title);
    canvas.text([MARGIN, 24.0], Font::new(17.0, INK, "start").bold(), title);
    canvas.text([MARGIN, 47.0], Font::new(12.0, MUTED, "start"), subtitle);
    canvas
}

pub fn lines(titles: [&str; 2], [x_label, y_label]: [&str; 2], series: &[Series]) -> String {
    const ROW: f64 = 18.0;
    let ([left, right], [bottom, top]) = ([64.0, WIDTH - 30.0], [346.0, TOP + 26.0]);
    let width_of = |text: &str| Font::new(12.0, INK, "start").bold().width_of(text) + 24.0;
    // A legend that does not fit beside the label goes under the plot, with a row for each line.
    let is_beside = series.iter().map(|it| width_of(&it.name)).sum::<f64>() + width_of(y_label) <= right;
    let mut canvas = titled(400.0 + if is_beside { 0.0 } else { ROW * series.len() as f64 + 8.0 }, titles);
    let values = |at: usize| series.iter().flat_map(move |series| series.points.iter().map(move |point| point[at]));
    let (x_axis, y_axis) = (Axis::over(values(0), [left, right]), Axis::over(values(1), [bottom, top]));
    for (y, label) in y_axis.ticks() {
        canvas.line(&[[left, y], [right, y]], FAINT, 1.0);
        canvas.text([left - 8.0, y], Font::new(12.0, MUTED, "end"), &label);
    }
    x_axis.ticks().for_each(|(x, label)| canvas.text([x, bottom + 16.0], Font::new(12.0, MUTED, "middle"), &label));
    canvas.text([(left + right) / 2.0, bottom + 38.0], Font::new(12.0, INK, "middle"), x_label);
    canvas.text([MARGIN, TOP + 4.0], Font::new(12.0, INK, "start"), y_label);
    let mut legend_end = right;
    for (row, (Series { name, points }, colour)) in series.iter().zip(COLOURS).enumerate().rev() {
        let points: Vec<_> = points.iter().map(|[x, y]| [x_axis.to_pixel(*x), y_axis.to_pixel(*y)]).collect();
        canvas.line(&points, colour, if points.len() <= MAX_DOTS { 2.5 } else { 1.5 });
        points.iter().filter(|_| points.len() <= MAX_DOTS).for_each(|point| canvas.dot(*point, colour));
        legend_end -= width_of(name);
        let [x, y] = if is_beside { [legend_end + 24.0, TOP + 4.0] } else { [left + 9.0, 408.0 + ROW * row as f64] };
        canvas.text([x, y], Font::new(12.0, colour, "start").bold(), name);
        canvas.dot([x - 9.0, y], colour);
    }
    canvas.finish()
}

pub fn bars(titles: [&str; 2], label: &str, bars: &[(String, f64)]) -> String {
    const ROW: f64 = 30.0;
    let (font, bottom) = (Font::new(13.0, INK, "end"), TOP + ROW * bars.len() as f64);
    let left = bars.iter().map(|(name, _)| font.width_of(name)).fold(0.0, f64::max).min(WIDTH / 2.0) + MARGIN + 12.0;
    let (mut canvas, right) = (titled(bottom + 56.0, titles), WIDTH - 84.0);
    let x_axis = Axis::over(bars.iter().map(|(_, value)| *value), [left, right]);
    x_axis.draw_grid(&mut canvas, bottom, "");
    canvas.text([left.midpoint(right), bottom + 36.0], Font::new(12.0, INK, "middle"), label);
    for (row, (name, value)) in bars.iter().enumerate() {
        let (y, [start, end]) =
            (TOP + ROW * (row as f64 + 0.5), [value.min(0.0), value.max(0.0)].map(|it| x_axis.to_pixel(it)));
        canvas.text([left - 12.0, y], font, name);
        canvas.rectangle([start, y - 10.0], [end - start, 20.0], 2.0, [COLOURS[0], "none"]);
        canvas.text([end + 6.0, y], Font::new(13.0, INK, "start").bold(), &rounded_to(*value, 4).to_string());
    }
    canvas.finish()
}

/// Each bar is the name of a measurement, the name of its baseline, and their ratio.
pub fn ratios(titles: [&str; 2], bars: &[(&str, &str, f64)]) -> String {
    const ROW: f64 = 42.0;
    let (left, bottom) = (290.0, TOP + ROW * bars.len() as f64);
    let mut canvas = titled(bottom + 36.0, titles);
    let x_axis = Axis::over(bars.iter().map(|(.., ratio)| *ratio).chain([1.0]), [left, WIDTH - 64.0]);
    x_axis.draw_grid(&mut canvas, bottom, "×");
    let even = x_axis.to_pixel(1.0);
    for (row, (what, baseline, ratio)) in bars.iter().enumerate() {
        let (y, end) = (TOP + ROW * (row as f64 + 0.5), x_axis.to_pixel(*ratio));
        canvas.text([left - 12.0, y - 8.0], Font::new(13.0, INK, "end"), what);
        canvas.text([left - 12.0, y + 8.0], Font::new(11.0, MUTED, "end"), &format!("against {baseline}"));
        canvas.rectangle([left, y - 11.0], [end - left, 22.0], 2.0, [COLOURS[usize::from(*ratio < 1.0)], "none"]);
        canvas.text([end.max(even) + 6.0, y], Font::new(13.0, INK, "start").bold(), &format!("{ratio:.2}×"));
    }
    canvas.line(&[[even, TOP - 4.0], [even, bottom]], INK, 1.5);
    canvas.finish()
}
