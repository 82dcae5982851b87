//! Paths as rows of sites, from left to right.

use super::svg::{COLOURS, Canvas, Font, INK, MUTED};

const ROW: f64 = 44.0;
const BOX_HEIGHT: f64 = 28.0;
const GAP: f64 = 44.0;
const NAME: Font = Font::new(13.0, INK, "middle");
const LABEL: Font = Font::new(13.0, MUTED, "start");

pub struct Row {
    /// Each with whether it is highlighted.
    pub sites: Vec<(String, bool)>,
    pub label: String,
    pub is_sound: bool,
}

/// The first sites are in one column, and so are the last.
pub fn draw(rows: &[Row]) -> String {
    let widest = |widths: &mut dyn Iterator<Item = f64>| widths.fold(0.0, f64::max);
    let width = 20.0 + widest(&mut rows.iter().flat_map(|row| &row.sites).map(|(name, _)| NAME.width_of(name)));
    let columns = rows.iter().map(|row| row.sites.len()).max().unwrap_or(0);
    let labels_at = 2.0 + columns as f64 * (width + GAP) - GAP / 2.0;
    let size = [labels_at + widest(&mut rows.iter().map(|row| LABEL.width_of(&row.label))), rows.len() as f64 * ROW];
    let mut canvas = Canvas::new(size, "The paths that flows took");
    for (at, Row { sites, label, is_sound }) in rows.iter().enumerate() {
        let (y, colour) = ((at as f64 + 0.5) * ROW, if *is_sound { MUTED } else { COLOURS[1] });
        let left = |hop: usize| 2.0 + (if hop + 1 == sites.len() { columns - 1 } else { hop }) as f64 * (width + GAP);
        for (hop, (name, is_highlighted)) in sites.iter().enumerate() {
            let (x, [fill, ink]) = (left(hop), if *is_highlighted { [COLOURS[0], "white"] } else { ["white", INK] });
            if hop > 0 {
                canvas.line(&[[left(hop - 1) + width, y], [x - 2.0, y]], colour, 1.5);
                canvas.line(&[[x - 9.0, y - 4.5], [x - 2.0, y], [x - 9.0, y + 4.5]], colour, 1.5);
            }
            canvas.rectangle([x, y - BOX_HEIGHT / 2.0], [width, BOX_HEIGHT], 5.0, [fill, colour]);
            canvas.text([x + width / 2.0, y], Font::new(13.0, ink, "middle"), name);
        }
        canvas.text([labels_at, y], Font::new(13.0, colour, "start"), label);
    }
    canvas.finish()
}
