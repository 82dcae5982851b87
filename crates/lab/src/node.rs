//! One node of the lab that this process is in: its namespace, its files and its daemon.

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use serde::de::DeserializeOwned;
use waybill_admin::client::ask;
use waybill_admin::request::Request;
use waybill_admin::socket::DEFAULT_SOCKET;
use waybill_admin::status::Status;
use waybill_icing::replay_journal;
use waybill_linux::namespace::NetNamespace;
use waybill_linux::netlink::Netlink;
use waybill_wire::suggest::suggest;

use super::sandbox::{self, LAB_DIRECTORY, NAMESPACE_DIRECTORY};
use super::{TIMEOUT, wait_for};

const STOP_GRACE: Duration = Duration::from_secs(3);

pub struct Node {
    pub name: String,
    pub directory: PathBuf,
    pub namespace: NetNamespace,
}

impl Node {
    /// A new namespace with only its loopback up.
    pub fn create(name: &str) -> Result<Self> {
        let namespace = NetNamespace::create().context("cannot make a network namespace")?;
        let node = Self { name: name.into(), directory: Path::new(LAB_DIRECTORY).join(name), namespace };
        fs::create_dir(&node.directory)?;
        let mount_point = Path::new(NAMESPACE_DIRECTORY).join(name);
        File::create(&mount_point)?;
        node.namespace.run(|| sandbox::bind(Path::new("/proc/thread-self/ns/net"), &mount_point))??;
        let mut netlink = node.netlink()?;
        let loopback = netlink.existing_link("lo")?.index;
        netlink.bring_up(loopback)?;
        Ok(node)
    }

    /// The names of all the lab's nodes.
    pub fn names() -> Result<Vec<String>> {
        let Ok(entries) = fs::read_dir(LAB_DIRECTORY) else {
            bail!("this is not inside a lab; start one with `waybill lab run line:3`, and run this command there");
        };
        let mut names: Vec<_> = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.retain(|name| !name.starts_with('.'));
        names.sort_by_key(|name| (name.len(), name.clone()));
        Ok(names)
    }

    /// By its name, or else by its label.
    pub fn find(wanted: &str) -> Result<Self> {
        let names = Self::names()?;
        let labelled = || names.iter().find(|name| Self::label_of(name).is_some_and(|label| label == wanted));
        let Some(name) = names.iter().find(|name| *name == wanted).or_else(labelled) else {
            bail!("this lab has no node {wanted:?}; {}", suggest(wanted, names.iter().map(String::as_str)));
        };
        let namespace = NetNamespace::open(&Path::new(NAMESPACE_DIRECTORY).join(name))?;
        Ok(Self { name: name.into(), directory: Path::new(LAB_DIRECTORY).join(name), namespace })
    }

    pub fn record_label(&self, label: &str) -> Result<()> {
        Ok(fs::write(self.directory.join("label"), label)?)
    }

    /// What the graph that the lab was made from calls a node.
    pub fn label_of(name: &str) -> Option<String> {
        fs::read_to_string(Path::new(LAB_DIRECTORY).join(name).join("label")).ok()
    }

    pub fn netlink(&self) -> Result<Netlink> {
        Ok(self.namespace.run(Netlink::open)??)
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.join("waybill.toml")
    }

    pub fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.directory.join("log"))?).into_owned())
    }

    pub fn record_addresses(&self, addresses: [IpAddr; 2]) -> Result<()> {
        Ok(fs::write(self.directory.join("addresses"), format!("{}\n{}\n", addresses[0], addresses[1]))?)
    }

    pub fn address(&self, ipv6: bool) -> Result<IpAddr> {
        let text = fs::read_to_string(self.directory.join("addresses"))?;
        Ok(text.lines().nth(ipv6.into()).unwrap_or_default().parse()?)
    }

    /// The process ID of the daemon that was started last, alive or not.
    pub fn pid(&self) -> Result<Pid> {
        let text = fs::read_to_string(self.directory.join("pid"));
        Ok(Pid::from_raw(text.with_context(|| format!("{} has no link, and so no daemon", self.name))?.trim().parse()?))
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    pub fn ask<T: DeserializeOwned + Send>(&self, request: &Request) -> Result<T> {
        self.namespace.run(|| ask(Path::new(DEFAULT_SOCKET), request))?
    }

    pub fn start_daemon(&self) -> Result<Child> {
        let log = File::options().create(true).append(true).open(self.directory.join("log"))?;
        let mut command = Command::new(own_program());
        command.arg0("waybill").arg("run").arg("--config").arg(self.config_path());
        // Its replay counters then go with the lab.
        command.env("RUNTIME_DIRECTORY", &self.directory);
        // Its own process group keeps the terminal's Ctrl-C away from it.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).process_group(0);
        let child = self.namespace.run(|| command.spawn())?.context("cannot start a daemon")?;
        fs::write(self.directory.join("pid"), child.id().to_string())?;
        Ok(child)
    }

    /// Removes the replay journal of a daemon that has stopped, so that the next takes the same packets again.
    pub fn forget_packets(&self) -> Result<()> {
        let is_journal =
            |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(replay_journal::FILE_PREFIX);
        Ok(fs::read_dir(&self.directory)?.flatten().filter(is_journal).try_for_each(|it| fs::remove_file(it.path()))?)
    }

    /// Waits until the daemon's status satisfies `is_ready`. If the daemon exits, the error is its last log line.
    pub fn await_daemon(&self, daemon: &mut Child, is_ready: impl Fn(&Status) -> bool) -> Result<Status> {
        wait_for(&format!("the router of {}", self.name), TIMEOUT, || {
            if daemon.try_wait()?.is_some() {
                let log = self.log()?;
                bail!(
                    "{}: {}",
                    self.name,
                    log.lines().last().unwrap_or("its daemon ended").trim_start_matches("waybill: ")
                );
            }
            Ok(self.status().ok().filter(&is_ready))
        })
    }

    /// Ends the daemon, if it is running, and waits until it has let go of its interfaces.
    pub fn stop_daemon(&self) -> Result<()> {
        let pid = self.pid()?;
        // The process ID may have been reused since. A dying process has no command line.
        let command_line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        let config = self.config_path();
        if !command_line.is_empty()
            && !command_line.split(|&byte| byte == 0).any(|word| word == config.as_os_str().as_encoded_bytes())
        {
            return Ok(());
        }
        let end = |signal, timeout| {
            let _ = kill(pid, signal);
            wait_for(&format!("the router of {} to stop", self.name), timeout, || {
                let _ = waitpid(pid, Some(WaitPidFlag::WNOHANG));
                Ok(kill(pid, None).is_err().then_some(()))
            })
        };
        end(Signal::SIGTERM, STOP_GRACE).or_else(|_| end(Signal::SIGKILL, TIMEOUT))
    }
}

/// The path of this program, even if it has been replaced on disk or this user cannot reach its directory.
pub fn own_program() -> PathBuf {
    std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or_else(|| "/proc/self/exe".into())
}

/// Runs a program in a node, and gives what it prints.
pub fn output(node: &Node, command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output =
        node.namespace.run(|| command.output())?.with_context(|| format!("cannot run {program}; install it"))?;
    let [printed, complaint] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{program} failed in {}: {}", node.name, [&*complaint, &*printed].concat().trim());
    Ok(printed.into_owned())
}
