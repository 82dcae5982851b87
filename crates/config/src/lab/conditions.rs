//! What a lab's link does to its frames, in each direction.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, Source, Text};
use waybill_settings::units;
use waybill_wire::rate::Rate;

const MAX_DELAY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conditions {
    pub delay: Duration,
    /// A frame's delay is spread evenly over this much either side of `delay`.
    pub jitter: Duration,
    /// From 0 to 1.
    pub loss: f64,
    pub rate: Option<Rate>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Condition {
    Delay,
    Jitter,
    Loss,
    Rate,
}

impl Condition {
    pub const ALL: [Self; 4] = [Self::Delay, Self::Jitter, Self::Loss, Self::Rate];
}

impl Conditions {
    /// From a file's values, in the order of [`Condition::ALL`].
    pub fn check(source: &Source, texts: [&Option<Text>; 4]) -> Result<Self, FileError> {
        let mut conditions = Self::default();
        for (condition, text) in Condition::ALL.into_iter().zip(texts) {
            source.optional(text, |text| conditions.set(condition, text))?;
        }
        Ok(conditions)
    }

    pub fn set(&mut self, condition: Condition, text: &str) -> Result<(), Fault> {
        match (condition, text.trim()) {
            (Condition::Delay, text) => self.delay = delay(text)?,
            (Condition::Jitter, text) => self.jitter = delay(text)?,
            (Condition::Loss, text) => self.loss = loss(text)?,
            (Condition::Rate, text) if text.eq_ignore_ascii_case("none") => self.rate = None,
            (Condition::Rate, text) => self.rate = Some(units::rate(text)?),
        }
        Ok(())
    }
}

fn delay(text: &str) -> Result<Duration, Fault> {
    let fault =
        || Fault::new(format!("{text:?} is not a delay"), "write one up to 10s with its unit, as in 20ms or 500us");
    units::duration(&text.to_ascii_lowercase()).filter(|delay| *delay <= MAX_DELAY).ok_or_else(fault)
}

/// A bare number could be a fraction or a percentage, unless it is 0.
fn loss(text: &str) -> Result<f64, Fault> {
    let percent = text.strip_suffix('%').or((text == "0").then_some(text)).and_then(|it| it.trim().parse::<f64>().ok());
    let fault = || Fault::new(format!("{text:?} is not a loss"), "write one from 0% to 100%, as in 0.5%");
    percent.filter(|it| (0.0..=100.0).contains(it)).map(|it| it.abs() / 100.0).ok_or_else(fault)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them_and_doubtful_ones_are_refused() {
        let read = |condition, text| {
            let mut conditions = Conditions { rate: Some(Rate::MIN), ..Conditions::default() };
            conditions.set(condition, text).ok().map(|()| conditions)
        };
        for (text, micros) in [("20ms", 20_000), (" 20 MS", 20_000), ("0.5ms", 500), ("500µs", 500), ("0", 0)] {
            assert_eq!(read(Condition::Delay, text).unwrap().delay.as_micros(), micros, "{text}");
        }
        assert_eq!(["20%", "0.5 %", "0"].map(|text| read(Condition::Loss, text).unwrap().loss), [0.2, 0.005, 0.0]);
        assert_eq!(read(Condition::Rate, "none").unwrap().rate, None);
        assert!(["20", "-1ms", "11s", "20m", ""].iter().all(|text| read(Condition::Jitter, text).is_none()));
        assert!(["0.2", "20", "101%", "-1%", "NaN%"].iter().all(|text| read(Condition::Loss, text).is_none()));
    }
}
