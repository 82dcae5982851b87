//! Runs commands as a user would type them, with the program under test first on the path.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Far longer than anything takes on a busy machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// A script that is killed if it hangs.
pub fn command(script: &str) -> Command {
    // scripts/test-install names the program that a package has installed.
    let program = std::env::var("WAYBILL_TEST_PROGRAM").unwrap_or_else(|_| env!("CARGO_BIN_EXE_waybill").into());
    let program = Path::new(&program);
    let path = format!("{}:{}:/usr/sbin:/sbin", program.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "300", "sh", "-ec", script]).env("PATH", path).stdin(Stdio::null());
    command
}

pub fn run(script: &str) -> Output {
    Output::of(&mut command(script))
}

pub fn succeeds(script: &str) -> bool {
    run(script).status == 0
}

/// The standard output of a script that must succeed.
#[track_caller]
pub fn ok(script: &str) -> String {
    let Output { status, stdout, stderr } = run(script);
    assert_eq!(status, 0, "{script}\n{stdout}{stderr}");
    stdout.trim_end().into()
}

#[track_caller]
pub fn json(script: &str) -> Value {
    serde_json::from_str(&ok(script)).unwrap()
}

/// The script must fail with this status, and say all these words on standard error.
#[track_caller]
pub fn refused(script: &str, expected_status: i32, words: &[&str]) {
    let Output { status, stderr, .. } = run(script);
    assert!(
        status == expected_status && words.iter().all(|word| stderr.contains(word)),
        "{script}\nstatus {status}: {stderr}"
    );
}

/// Likewise with status 1, and on one line.
#[track_caller]
pub fn refused_in_a_line(script: &str, words: &[&str]) {
    let Output { status, stderr, .. } = run(script);
    let lines: Vec<_> =
        stderr.lines().filter(|line| line.starts_with("waybill: ") && *line != "waybill: capturing").collect();
    let is_clear = lines.len() == 1 && words.iter().all(|word| lines[0].contains(word)) && !stderr.contains("panicked");
    assert!(status == 1 && is_clear, "{script}\nstatus {status}: {stderr}");
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Most looks start several processes, and a long wait should leave the CPUs to the other tests.
        std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_millis(200)));
    }
}

/// A directory for one test's files.
pub struct Scratch(pub tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// The script, made to run in this directory.
    pub fn here(&self, script: &str) -> String {
        format!("cd '{}'; {script}", self.0.path().display())
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }
}

/// The commands of this kind that the examples' opening comments give.
pub fn from_examples(command: &str) -> String {
    ok(&format!("sed -n 's/^#  *\\(waybill {command} \\)/\\1/p' '{}'/config/*.toml", env!("CARGO_MANIFEST_DIR")))
}

/// The command that prints each text of an SVG file, as a real XML parser reads it.
pub fn svg_texts(file: &str) -> String {
    format!(
        "python3 -X utf8 -c 'import sys, xml.etree.ElementTree as E; print(*E.parse(sys.argv[1]).getroot().itertext())' {file}"
    )
}
