//! What is wrong with a file, where, and how to mend it.

use std::path::{Path, PathBuf};
use std::{fmt, io};

#[derive(Debug)]
pub struct FileError {
    file: PathBuf,
    /// Line and column, from 1.
    place: Option<(usize, usize)>,
    problem: String,
    mend: String,
}

impl FileError {
    pub fn new(file: &Path, problem: impl Into<String>, mend: impl Into<String>) -> Self {
        Self { file: file.into(), place: None, problem: problem.into(), mend: mend.into() }
    }

    pub fn unreadable(file: &Path, error: &io::Error) -> Self {
        let mend = match error.kind() {
            io::ErrorKind::PermissionDenied => "run as its owner, or let this user read it",
            io::ErrorKind::IsADirectory => "name a file in it",
            _ => "check the path",
        };
        Self::new(file, format!("cannot read it: {error}"), mend)
    }

    /// Places the error just after `before`, the text that precedes it.
    #[must_use]
    pub fn after(mut self, before: &str) -> Self {
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        self.place = Some((before.matches('\n').count() + 1, before[line_start..].chars().count() + 1));
        self
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.file.display())?;
        if let Some((line, column)) = self.place {
            write!(formatter, ":{line}:{column}")?;
        }
        write!(formatter, ": {}; {}", self.problem, self.mend)
    }
}

impl std::error::Error for FileError {}

/// The mend for a name that is not among `known`: the one that it looks like, or else a few of them.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 12;
    let known: Vec<_> = known.into_iter().collect();
    let start: String = name.chars().take(64).collect();
    let distance = |other: &str| strsim::damerau_levenshtein(&start.to_lowercase(), &other.to_lowercase());
    match known.iter().min_by_key(|other| distance(other)) {
        None => "define it first".into(),
        Some(nearest) if distance(nearest) <= nearest.len() / 3 => format!("did you mean {nearest:?}?"),
        Some(_) => {
            let names: Vec<_> = known.iter().take(SHOWN).map(|name| format!("{name:?}")).collect();
            format!("use one of {}{}", names.join(", "), if known.len() > SHOWN { " and so on" } else { "" })
        }
    }
}
