//! `waybill rule`: from a rule's source to a certified rule that senders find by name.

mod check;
mod compile;
mod eval;
mod give;
mod keygen;
mod names;
mod publish;
mod show;
mod sign;

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::output::{self, Format};
use crate::config::rule_file::{self, RuleFile};
use crate::rbf::language::Constant;

/// Write, check, certify, publish and find RBF rules
#[derive(clap::Subcommand)]
pub enum Command {
    Eval(eval::Args),
    Check(check::Args),
    Compile(compile::Args),
    Show(show::Args),
    Keygen(keygen::Args),
    Sign(sign::Args),
    Use(give::Args),
    Certify(publish::Certify),
    Publish(publish::Publish),
    #[command(flatten)]
    Names(names::Command),
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        match self {
            Self::Check(args) => return args.run(format),
            Self::Eval(args) => args.run(format),
            Self::Compile(args) => args.run(format),
            Self::Show(args) => args.run(format),
            Self::Keygen(args) => args.run(format),
            Self::Sign(args) => args.run(format),
            Self::Use(args) => args.run(format),
            Self::Certify(args) => args.run(format),
            Self::Publish(args) => args.run(format),
            Self::Names(command) => command.run(format),
        }?;
        Ok(0)
    }
}

#[derive(clap::Args)]
struct Input {
    /// A rule: its source, or a compiled or signed one
    file: PathBuf,
    /// Give one of the source's constants another value
    #[arg(long = "let", value_name = "NAME=VALUE", value_parser = constant)]
    constants: Vec<(String, Constant)>,
}

impl Input {
    fn read(&self) -> Result<RuleFile> {
        Ok(RuleFile::read(&self.file, &self.constants)?)
    }
}

fn constant(text: &str) -> Result<(String, Constant), String> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, as in Server=10.0.2.1")?;
    Ok((name.trim().into(), Constant::parse(value.trim()).map_err(|(problem, mend)| format!("{problem}; {mend}"))?))
}

#[derive(clap::Args)]
struct Output {
    /// Where to write it [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Output {
    /// `summary` is what a script gets, and `remark` what a person is told of a file that was written.
    fn write(&self, format: Format, text: &str, summary: &serde_json::Value, remark: &str) -> Result<()> {
        let Some(path) = &self.out else { return format.print(summary, |_| text.into()) };
        if !is_replaceable(path) {
            bail!("{} is not a compiled or signed rule, and would be lost; choose another name", path.display());
        }
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        if format == Format::Json {
            return output::line(&summary.to_string());
        }
        output::note(&format!("wrote {}: {remark}", path.display()));
        Ok(())
    }
}

/// A slip must not cost a rule's source or a key.
fn is_replaceable(path: &Path) -> bool {
    if !fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.len() > 0) {
        return true;
    }
    let mut start = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(32).read_to_end(&mut start));
    [rule_file::BYTECODE, rule_file::SIGNED].iter().any(|heading| start.starts_with(heading.as_bytes()))
}
