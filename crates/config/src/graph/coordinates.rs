//! Where on the Earth a node is. The texts are parsed on demand, so a bad one fails only commands that use it.

use super::FaultAt;

/// As the Internet Topology Zoo names them.
pub const KEYS: [&str; 2] = ["Latitude", "Longitude"];
const EARTH_RADIUS_KM: f64 = 6371.0;

pub struct CoordinateTexts {
    /// The node's byte offset in the file.
    pub at: usize,
    /// In the order of [`KEYS`].
    pub texts: [Option<String>; 2],
}

/// Latitude and longitude, in radians.
#[derive(Clone, Copy, Debug)]
pub struct Coordinates([f64; 2]);

impl CoordinateTexts {
    pub fn parse(&self) -> Result<Option<Coordinates>, FaultAt> {
        let angle = |index: usize, most: f64| {
            let text = self.texts[index].as_deref().map(str::trim).filter(|text| !text.is_empty());
            let parse = |text: &str| {
                let problem = format!("{text:?} is not a {}", KEYS[index].to_lowercase());
                let fault = FaultAt::new(self.at, problem, format!("write degrees from -{most} to {most}, as in 47.6"));
                text.parse::<f64>().ok().filter(|degrees| degrees.abs() <= most).map(f64::to_radians).ok_or(fault)
            };
            text.map(parse).transpose()
        };
        Ok(angle(0, 90.0)?.zip(angle(1, 180.0)?).map(|angles| Coordinates(angles.into())))
    }
}

impl Coordinates {
    /// Along the great circle, by the haversine formula.
    pub fn km_to(self, other: Self) -> f64 {
        let haversine = |index: usize| ((self.0[index] - other.0[index]) / 2.0).sin().powi(2);
        let whole = haversine(0) + self.0[0].cos() * other.0[0].cos() * haversine(1);
        2.0 * EARTH_RADIUS_KM * whole.sqrt().min(1.0).asin()
    }
}
