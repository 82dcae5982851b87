//! A minimal SVG writer.

use waybill_wire::text::printable;

pub type Point = [f64; 2];

pub const INK: &str = "#1f2933";
pub const MUTED: &str = "#616e7c";
pub const FAINT: &str = "#e4e7eb";
/// These can be told apart with any kind of colour vision.
pub const COLOURS: [&str; 5] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"];

#[derive(Clone, Copy)]
pub struct Font {
    pub size: f64,
    pub colour: &'static str,
    /// `start`, `middle` or `end`.
    pub anchor: &'static str,
    pub is_bold: bool,
}

impl Font {
    pub const fn new(size: f64, colour: &'static str, anchor: &'static str) -> Self {
        Self { size, colour, anchor, is_bold: false }
    }

    pub const fn bold(self) -> Self {
        Self { is_bold: true, ..self }
    }

    /// An overestimate, since the viewer chooses the font.
    pub fn width_of(self, text: &str) -> f64 {
        unicode_width::UnicodeWidthStr::width(text) as f64 * self.size * if self.is_bold { 0.68 } else { 0.6 }
    }
}

pub struct Canvas(String);

impl Canvas {
    /// The background is white, so that the picture can be read on a dark page too.
    pub fn new([width, height]: Point, title: &str) -> Self {
        let mut canvas = Self(format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" height=\"{height:.0}\" \
             viewBox=\"0 0 {width:.0} {height:.0}\" font-family=\"Helvetica, Arial, sans-serif\">\n<title>{}</title>\n",
            escaped(title)
        ));
        canvas.rectangle([0.0, 0.0], [width, height], 0.0, ["white", "none"]);
        canvas
    }

    pub fn rectangle(&mut self, [x, y]: Point, [width, height]: Point, radius: f64, [fill, stroke]: [&str; 2]) {
        self.0 += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" rx=\"{radius}\" fill=\"{fill}\" stroke=\"{stroke}\"/>\n"
        );
    }

    pub fn line(&mut self, points: &[Point], colour: &str, width: f64) {
        let points: Vec<_> = points.iter().map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
        self.0 += &format!(
            "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\" stroke-linejoin=\"round\"/>\n",
            points.join(" ")
        );
    }

    pub fn dot(&mut self, [x, y]: Point, colour: &str) {
        self.0 += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3.5\" fill=\"{colour}\"/>\n");
    }

    /// `y` is the text's vertical centre.
    pub fn text(&mut self, [x, y]: Point, Font { size, colour, anchor, is_bold }: Font, text: &str) {
        let (y, weight) = (y + size * 0.35, if is_bold { " font-weight=\"bold\"" } else { "" });
        self.0 += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" font-size=\"{size}\" fill=\"{colour}\" text-anchor=\"{anchor}\"{weight}>{}</text>\n",
            escaped(text)
        );
    }

    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// Escapes text for XML, which cannot represent U+FFFE and U+FFFF at all.
pub fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(['\u{fffe}', '\u{ffff}'], "?")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_stays_text() {
        let (name, shown) = ("</text><a>&amp;\0", "&lt;/text&gt;&lt;a&gt;&amp;amp;\\u{0}</");
        let mut canvas = Canvas::new([9.0; 2], name);
        canvas.text([0.0; 2], Font::new(9.0, INK, "start"), name);
        assert_eq!(canvas.finish().matches(shown).count(), 2);
    }
}
