mod experiment;
mod link;
mod options;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command as Process;

use anyhow::{Context, Result};
use nix::unistd::Pid;
use serde_json::json;
use waybill_config::lab::Topology;
use waybill_config::lab::files::Settings;
use waybill_lab::network::Lab;
use waybill_lab::node::{Node, own_program};
use waybill_lab::sandbox::{self, LAB_DIRECTORY, Signals};
use waybill_lab::{names, picture, signals};
use waybill_linux::namespace::unblock_signals_in;

use self::options::LabOptions;
use super::output::{self, Format};

const NODE: &str = "A node's name, such as r1";

/// Run a network of real routers in namespaces, with or without root
#[derive(clap::Subcommand)]
pub enum Command {
    /// Build a lab, run a command or a shell, and remove the lab
    #[command(
        after_help = "Examples:\n  waybill lab run line:7\n  waybill lab run ring:5 -- waybill lab exec r1 -- ping -c 3 10.77.0.3"
    )]
    Run {
        #[command(flatten)]
        options: LabOptions,
        /// What to run once traffic can flow. The lab exits with its status [default: a shell]
        #[arg(last = true)]
        command: Vec<OsString>,
    },
    Experiment(experiment::Args),
    /// Take an experiment's steps once, in the lab that this is run in, and print the samples
    #[command(after_help = "Example:\n  waybill lab run line:3 -- waybill lab steps config/experiments/loss.toml")]
    Steps(experiment::StepsArgs),
    /// Print a picture of a topology, in SVG, without building it
    #[command(after_help = "Example:\n  waybill lab draw ring:6 > ring.svg")]
    Draw {
        /// line:N, ring:N, a lab file, or a GML or GraphML file
        topology: String,
    },
    /// Run a command in a node, from inside a lab
    #[command(after_help = "Example:\n  waybill lab exec r2 -- waybill status")]
    Exec {
        #[arg(help = NODE)]
        node: String,
        /// What to run [default: a shell]
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    Link(link::Args),
    /// List the lab's nodes, with their addresses
    #[command(after_help = "Example:\n  waybill lab nodes")]
    Nodes,
    /// Print a node's host address
    #[command(after_help = "Example:\n  waybill lab exec r1 -- ping \"$(waybill lab addr r3 -6)\"")]
    Addr {
        #[arg(help = NODE)]
        node: String,
        /// The IPv6 address
        #[arg(short = '6')]
        ipv6: bool,
    },
    /// Print the process ID of a node's daemon
    #[command(after_help = "Example:\n  kill -9 \"$(waybill lab pid r2)\"")]
    Pid {
        #[arg(help = NODE)]
        node: String,
    },
    /// Print the path of a node's configuration
    #[command(after_help = "Example:\n  cat \"$(waybill lab config r2)\"")]
    Config {
        #[arg(help = NODE)]
        node: String,
    },
    /// Print the log of a node's daemon
    #[command(after_help = "Example:\n  waybill lab log r2")]
    Log {
        #[arg(help = NODE)]
        node: String,
    },
    /// Start a node's daemon again, whether it is alive or dead
    #[command(after_help = "Example:\n  waybill lab restart r2")]
    Restart {
        #[arg(help = NODE)]
        node: String,
    },
}

impl Command {
    pub fn run(self, format: Format) -> Result<u8> {
        let answer = |key: &str, text: String| format.print(&json!({ key: text }), |_| text.clone());
        let pid =
            |node: &Node| node.pid().and_then(|pid| format.print(&json!({ "pid": pid.as_raw() }), |_| pid.to_string()));
        match self {
            Self::Run { options, command } => {
                let (topology, warning) = options.topology()?;
                output::warn(warning);
                return run_lab(&topology, options.settings(), &command);
            }
            Self::Experiment(args) => args.run(format),
            Self::Steps(args) => args.run(),
            Self::Link(args) => args.run(format),
            Self::Draw { topology } => {
                answer("svg", picture::topology::draw(&Topology::from_argument(&topology, None, None)?))
            }
            Self::Nodes => list_nodes(format),
            Self::Exec { node, command } => return exec(&Node::find(&node)?, &command),
            Self::Addr { node, ipv6 } => answer("address", Node::find(&node)?.address(ipv6)?.to_string()),
            Self::Pid { node } => pid(&Node::find(&node)?),
            Self::Config { node } => answer("config", Node::find(&node)?.config_path().display().to_string()),
            Self::Log { node } => answer("log", Node::find(&node)?.log()?),
            Self::Restart { node } => {
                let node = Node::find(&node)?;
                node.stop_daemon()?;
                node.await_daemon(&mut node.start_daemon()?, |_| true)?;
                if format == Format::Json { pid(&node) } else { Ok(()) }
            }
        }?;
        Ok(0)
    }
}

fn run_lab(topology: &Topology, settings: Settings, command: &[OsString]) -> Result<u8> {
    let foreground = signals::own_foreground().filter(|_| command.is_empty());
    let status = sandbox::run(Signals::Forwarded, || {
        let lab = Lab::build(topology, settings)?;
        if let Some(status) = signals::interrupted()? {
            return Ok(status);
        }
        if command.is_empty() {
            let (first, last) = (&topology.nodes[0], lab.nodes[lab.nodes.len() - 1].address(false)?);
            output::note(&format!("the lab is up: {}", lab.summary));
            output::note(&format!("try `waybill lab exec {first} -- ping {last}`; `exit` removes the lab"));
        }
        if foreground.is_some() {
            nix::unistd::setpgid(Pid::this(), Pid::this())?;
            signals::give_terminal_to(Pid::this());
        }
        let mut process = process(command);
        add_self_to_path(&mut process)?;
        unblock_signals_in(&mut process);
        match process.spawn() {
            Ok(child) => signals::supervise(Pid::from_raw(child.id() as i32)),
            Err(error) => Ok(cannot_run(&process, &error)),
        }
    });
    foreground.into_iter().for_each(signals::give_terminal_to);
    status
}

fn list_nodes(format: Format) -> Result<()> {
    let row = |name: String| {
        let (node, label) = (Node::find(&name)?, Node::label_of(&name).unwrap_or_else(|| name.clone()));
        Ok([name, label, node.address(false)?.to_string(), node.address(true)?.to_string()])
    };
    let rows = Node::names()?.into_iter().map(row).collect::<Result<Vec<_>>>()?;
    let object =
        |[name, label, ipv4, ipv6]: &[String; 4]| json!({ "name": name, "label": label, "ipv4": ipv4, "ipv6": ipv6 });
    let nodes: Vec<_> = rows.iter().map(object).collect();
    format.print(&json!({ "nodes": nodes }), |_| {
        output::table(["node", "label", "IPv4", "IPv6"], rows.iter().cloned(), 4)
    })
}

fn exec(node: &Node, command: &[OsString]) -> Result<u8> {
    node.namespace.enter()?;
    sandbox::separate_mounts()?;
    // A container may refuse, and then only /sys/class/net shows the wrong interfaces.
    let _ = sandbox::remount_sysfs();
    names::use_resolver_files(node).context("cannot point /etc/resolv.conf at the node's resolver")?;
    let mut process = process(command);
    let error = process.exec();
    Ok(cannot_run(&process, &error))
}

fn process(command: &[OsString]) -> Process {
    let shell = || std::env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or_else(|| "/bin/sh".into());
    let mut process = Process::new(command.first().cloned().unwrap_or_else(shell));
    process.args(command.iter().skip(1));
    process
}

/// Puts `waybill` on the command's PATH if it is not installed, as under `cargo run`.
fn add_self_to_path(process: &mut Process) -> Result<()> {
    let mut directories: Vec<_> =
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into())).collect();
    if !directories.iter().any(|directory| directory.join("waybill").is_file()) {
        let directory = Path::new(LAB_DIRECTORY).join(".bin");
        std::fs::create_dir(&directory)?;
        // Process 1 is this program, wherever its file is.
        let program =
            Some(own_program()).filter(|path| !path.starts_with("/proc")).unwrap_or_else(|| "/proc/1/exe".into());
        std::os::unix::fs::symlink(program, directory.join("waybill"))?;
        directories.push(directory);
        process.env("PATH", std::env::join_paths(directories)?);
    }
    Ok(())
}

/// Reports the error, and returns the exit status that a shell would.
fn cannot_run(process: &Process, error: &io::Error) -> u8 {
    output::note(&format!("cannot run {}: {error}", process.get_program().display()));
    if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
}
