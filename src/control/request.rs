//! What the commands ask of a running daemon: one line of JSON, answered by one JSON value.

use serde::{Deserialize, Serialize};

/// An attribute's name and value.
pub type Setting = (String, String);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Reload,
    SetAttributes(Vec<Setting>),
    /// `rule` is the signed rule in hex.
    UseRule {
        rule: String,
        to: Vec<String>,
        attributes: Vec<Setting>,
    },
}

const STATUS_LINE: &[u8] = b"status\n";

impl Request {
    pub fn to_line(&self) -> Vec<u8> {
        match self {
            Self::Status => STATUS_LINE.into(),
            other => format!("{}\n", serde_json::json!(other)).into(),
        }
    }

    pub fn from_line(line: &[u8]) -> Option<Self> {
        if line == STATUS_LINE { Some(Self::Status) } else { serde_json::from_slice(line).ok() }
    }
}
