//! Takes an experiment's steps, in the lab that this process is in. The lab's end removes what they leave running.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{self, Child, ExitStatus, Stdio};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::Spanned;
use waybill_linux::namespace::NetNamespace;
use waybill_settings::source::Source;
use waybill_wire::text::printable;

use super::file::Experiment;
use super::measure::select;
use super::parameters::Combination;
use super::results::Samples;
use super::step::{Action, Command, Manner, Step};
use crate::links;
use crate::node::own_program;
use crate::sandbox::LAB_DIRECTORY;

const MAX_OUTPUT_LEN: u64 = 16 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

struct Process {
    child: Child,
    node: Option<String>,
    /// Files, since a command may leave a daemon behind that would keep a pipe open.
    stdout: File,
    stderr: File,
}

struct Run<'a> {
    source: &'a Source,
    values: &'a Combination,
    scratch: PathBuf,
    /// For the commands that name no node, so that a mistake sends nothing to the real network.
    no_network: NetNamespace,
    background: Mutex<Vec<(&'a Spanned<()>, Process)>>,
    /// The first, which stops the other steps.
    failure: OnceLock<anyhow::Error>,
}

pub fn run(experiment: &Experiment, values: &Combination, on_step_end: impl Fn() + Sync) -> Result<Samples> {
    let (steps, scratch) = (experiment.steps(values)?, Path::new(LAB_DIRECTORY).join(".scratch"));
    fs::create_dir_all(&scratch)?;
    let run = Run {
        source: &experiment.source,
        values,
        scratch,
        no_network: NetNamespace::create()?,
        background: Mutex::default(),
        failure: OnceLock::new(),
    };
    let mut samples = Samples::new();
    for together in steps.chunk_by(|one, next| one.at.is_some() && next.at.is_some()) {
        let start = Instant::now();
        let take = |step| {
            let outcome = run.take(step, start).inspect(|_| on_step_end());
            outcome.map_err(|error| run.fail(&step.place, error)).unwrap_or_default()
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = together.iter().map(|step| scope.spawn(move || take(step))).collect();
            samples.extend(threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()));
        });
        if run.pause_until(Instant::now()).is_err() {
            break;
        }
    }
    run.failure.into_inner().map_or(Ok(samples), Err)
}

impl Process {
    fn status(&mut self) -> Result<Option<ExitStatus>> {
        let len = self.stdout.metadata()?.len().max(self.stderr.metadata()?.len());
        ensure!(
            len <= MAX_OUTPUT_LEN,
            "its command printed more than {} MiB; have it print less",
            MAX_OUTPUT_LEN >> 20
        );
        Ok(self.child.try_wait()?)
    }

    fn text(mut file: &File) -> Result<String> {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.take(MAX_OUTPUT_LEN).read_to_end(&mut bytes))?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// With the end of what it has said.
    fn complaint(&self, status: ExitStatus) -> Result<String> {
        let said =
            Some(Self::text(&self.stderr)?).filter(|it| !it.trim().is_empty()).unwrap_or(Self::text(&self.stdout)?);
        let words: Vec<_> = said.split_whitespace().collect();
        let end = printable(&words[words.len().saturating_sub(50)..].join(" "));
        let place = self.node.as_ref().map(|node| format!(" in {node}")).unwrap_or_default();
        Ok(format!("its command failed{place} ({status}){}{end:.500}", if end.is_empty() { "" } else { ": " }))
    }
}

impl<'a> Run<'a> {
    fn fail(&self, place: &Spanned<()>, error: anyhow::Error) {
        let place = format!("{}:{}", self.source.path().display(), self.source.line_of(place));
        self.failure.get_or_init(|| error.context(place));
    }

    /// Fails as soon as another step has, or a command in the background.
    fn pause_until(&self, time: Instant) -> Result<()> {
        loop {
            for (place, process) in self.background.lock().unwrap_or_else(PoisonError::into_inner).iter_mut() {
                let outcome = process.status().and_then(|status| match status.filter(|it| !it.success()) {
                    Some(status) => Err(anyhow!(process.complaint(status)?)),
                    None => Ok(()),
                });
                outcome.unwrap_or_else(|error| self.fail(place, error));
            }
            ensure!(self.failure.get().is_none(), "another step has failed");
            match time.checked_duration_since(Instant::now()) {
                Some(rest) => std::thread::sleep(rest.min(RETRY_INTERVAL)),
                None => return Ok(()),
            }
        }
    }

    fn take(&self, step: &'a Step, start: Instant) -> Result<Samples> {
        self.pause_until(start + step.at.unwrap_or_default())?;
        let command = match &step.action {
            Action::Link([one, other], change) => return links::change([one, other], change).map(|_| Samples::new()),
            Action::Command(command) => command,
        };
        let deadline = Instant::now() + command.timeout;
        let printed = match &command.manner {
            Manner::InBackground => {
                let started = self.start(command)?.into_iter().map(|process| (&step.place, process));
                self.background.lock().unwrap_or_else(PoisonError::into_inner).extend(started);
                return Ok(Samples::new());
            }
            Manner::Once => self.finish(command, deadline)?.map_err(|complaint| anyhow!(complaint))?,
            Manner::Repeatedly(path) => loop {
                let finds = |text: &String| path.iter().all(|path| select(path, text).is_ok_and(|it| !it.is_empty()));
                let complaint = match self.finish(command, deadline.max(Instant::now() + command.timeout / 10))? {
                    Ok(printed) if printed.iter().all(finds) => break printed,
                    Ok(_) => "its `json` selects nothing in what the command prints".into(),
                    Err(complaint) => complaint,
                };
                ensure!(Instant::now() < deadline, "gave up waiting after {:?}: {complaint}", command.timeout);
                self.pause_until(Instant::now() + RETRY_INTERVAL)?;
            },
        };
        let printed = printed.join("\n");
        command.measures.iter().map(|it| Ok((it.name.get_ref().clone(), it.read(&printed)?))).collect()
    }

    /// Parameters reach a command only as variables, so that their text is never read as code.
    fn start(&self, command: &Command) -> Result<Vec<Process>> {
        let directory = std::path::absolute(self.source.resolve("."))?;
        let start = |node: Option<&String>| {
            let mut shell = process::Command::new(node.map_or("sh".into(), |_| own_program()));
            shell.args(node.iter().flat_map(|node| ["lab", "exec", "--", node, "sh"])).args([
                "-e",
                "-c",
                &command.script,
            ]);
            shell
                .envs(self.values.0.iter().cloned())
                .envs(node.map(|node| ("node", node)))
                .env("TMPDIR", &self.scratch);
            let (stdout, stderr) = (tempfile::tempfile_in(&self.scratch)?, tempfile::tempfile_in(&self.scratch)?);
            let is_read = !matches!(command.manner, Manner::InBackground);
            shell.stdin(Stdio::null()).stderr(stderr.try_clone()?).current_dir(&directory);
            shell.stdout(if is_read { stdout.try_clone()?.into() } else { Stdio::null() });
            Ok(Process {
                child: self.no_network.run(|| shell.spawn())?.context("cannot start its command")?,
                node: node.cloned(),
                stdout,
                stderr,
            })
        };
        command.nodes.iter().map(Some).chain(command.nodes.is_empty().then_some(None)).map(start).collect()
    }

    /// What the command prints in each node, or the complaint of one that fails.
    fn finish(&self, command: &Command, deadline: Instant) -> Result<Result<Vec<String>, String>> {
        let mut outcomes = Vec::new();
        for mut process in self.start(command)? {
            let status = loop {
                match process.status()? {
                    Some(status) => break status,
                    None if Instant::now() < deadline => self.pause_until(Instant::now() + POLL_INTERVAL)?,
                    None => bail!(
                        "its command has not ended after {:?}; raise its `timeout`, or use `start`",
                        command.timeout
                    ),
                }
            };
            outcomes.push(if status.success() {
                Ok(Process::text(&process.stdout)?)
            } else {
                Err(process.complaint(status)?)
            });
        }
        Ok(outcomes.into_iter().collect())
    }
}
