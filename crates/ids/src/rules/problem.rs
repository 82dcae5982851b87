//! Why a rule cannot be run, and what to do about it.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: String,
    pub mend: &'static str,
}

impl Problem {
    pub(crate) fn new(reason: impl Into<String>, mend: &'static str) -> Self {
        Self { reason: reason.into(), mend }
    }
}

impl From<String> for Problem {
    fn from(reason: String) -> Self {
        Self::new(reason, "correct or remove the rule")
    }
}

impl From<&str> for Problem {
    fn from(reason: &str) -> Self {
        reason.to_owned().into()
    }
}
