//! The analysis's findings, as messages with line numbers.

use serde::Serialize;

use super::fields;
use crate::analysis::{self, Flaw};
use crate::policy::Policy;

/// The problems, and the warnings.
pub fn of(policy: &Policy) -> [Vec<Finding>; 2] {
    let flaws = analysis::flaws(policy);
    [true, false].map(|is_fatal| {
        let chosen = flaws.iter().filter(|(_, flaw)| flaw.is_fatal() == is_fatal);
        chosen.map(|(index, flaw)| finding(policy, *index, flaw)).collect()
    })
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: &'static str,
    pub line: usize,
    pub other_line: Option<usize>,
    pub message: String,
}

fn finding(policy: &Policy, index: usize, flaw: &Flaw) -> Finding {
    let line = |index: &usize| policy.entries[*index].line;
    let (kind, other_line, message) = match flaw {
        Flaw::OverlappingLimits { earlier, flows } => {
            let tests: Vec<_> =
                flows.iter().map(|(field, range)| fields::describe(policy, *field, *range.start())).collect();
            let flow =
                if tests.is_empty() { "every flow".into() } else { format!("a flow with {}", tests.join(" and ")) };
            let message =
                format!("both this and line {} limit {flow}; make their conditions exclude each other", line(earlier));
            ("overlapping_limits", Some(line(earlier)), message)
        }
        Flaw::LocalAtGroupLevel => (
            "local_at_group_level",
            None,
            "locally_initiated is known only at one guest; limit at vm-level, or remove it".into(),
        ),
        Flaw::Contradiction => {
            ("never_matches", None, "no flow can meet this condition; check its `and` and `or`, and any dates".into())
        }
        Flaw::Shadowed { earlier } => {
            let message = format!(
                "earlier entries, such as line {}, take every flow that this matches; move it up, or remove it",
                line(earlier)
            );
            ("never_matches", Some(line(earlier)), message)
        }
        Flaw::TooComplex { .. } => {
            ("too_complex", None, "the entries up to here are too tangled to check; use fewer, or simpler ones".into())
        }
    };
    Finding { kind, line: line(&index), other_line, message }
}
