//! A child program that ends, with all that it has started, when it is dropped. If this process is killed, the kernel
//! ends the program's process group.

use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use super::sys;

/// The log's target for the lines that a program prints.
pub const OUTPUT_TARGET: &str = "program output";
/// A longer line of output is logged in parts.
const MAX_LINE_LEN: u64 = 4096;
const F_SETSIG: libc::c_int = 10;

pub struct Program {
    child: Child,
    /// The program holds the other end. When this one closes, the kernel kills the program's process group.
    _pipe: PipeWriter,
}

impl Program {
    /// `function` names it in the log.
    pub fn spawn(mut command: Command, function: &str) -> io::Result<Self> {
        // In the daemon its output goes through the log, which never blocks. Our stdout may carry a command's JSON.
        if tracing::dispatcher::has_been_set() {
            let ((output, writer), name) = (io::pipe()?, function.to_owned());
            command.stdout(writer.try_clone()?).stderr(writer);
            crate::threads::spawn("output", move || log_lines(&name, output))?;
        } else {
            command.stdout(io::stderr());
        }
        let (reader, pipe) = io::pipe()?;
        let descriptor = reader.as_raw_fd();
        let arm = move || {
            let own_group = -nix::unistd::setsid()?.as_raw();
            let settings = [
                (libc::F_SETFD, 0),
                (libc::F_SETOWN, own_group),
                (F_SETSIG, libc::SIGKILL),
                (libc::F_SETFL, libc::O_ASYNC),
            ];
            settings.into_iter().try_for_each(|(command, value): (_, libc::c_int)| {
                // SAFETY: each of these commands takes an integer, and the descriptor is open until after the spawn.
                sys::check(unsafe { libc::fcntl(descriptor, command, value) }).map(drop)
            })
        };
        // SAFETY: `arm` neither allocates nor locks, and `setsid` and `fcntl` may be called after a fork.
        unsafe { command.pre_exec(arm) };
        Ok(Self { child: command.spawn()?, _pipe: pipe })
    }

    fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// How it has ended, such as `with status 3`, if it has.
    pub fn ending(&self) -> Option<String> {
        match waitid(Id::Pid(self.id()), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT) {
            Ok(WaitStatus::Exited(_, status)) => Some(format!("with status {status}")),
            Ok(WaitStatus::Signaled(_, signal, _)) => Some(format!("by {signal}")),
            _ => None,
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // Until it is waited for, no other process can have its number. It is stopped first, so that it starts no more.
        let _ = killpg(self.id(), Signal::SIGSTOP);
        let family = family_of(self.id());
        let _ = killpg(self.id(), Signal::SIGKILL);
        family.into_iter().for_each(|process| _ = kill(process, Signal::SIGKILL));
        let _ = self.child.wait();
    }
}

/// The processes of a session and all their descendants, since `timeout` and `setsid` take theirs out of its group.
fn family_of(leader: Pid) -> Vec<Pid> {
    let read = |entry: std::fs::DirEntry| {
        // proc_pid_stat(5): the state, the parent, the group and the session follow the name.
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let mut numbers =
            stat.rsplit_once(") ")?.1.split(' ').skip(1).map_while(|it| it.parse().ok().map(Pid::from_raw));
        Some((Pid::from_raw(entry.file_name().to_str()?.parse().ok()?), numbers.next()?, numbers.nth(1)?))
    };
    // A /proc of another PID namespace has other numbers.
    let is_ours = std::fs::read_link("/proc/self").is_ok_and(|it| it.as_os_str() == &*std::process::id().to_string());
    let entries = std::fs::read_dir("/proc").into_iter().filter(|_| is_ours).flatten().flatten();
    let (mut others, mut family): (Vec<_>, Vec<_>) = (entries.filter_map(read).collect(), Vec::new());
    loop {
        let is_kin = |(_, parent, session): &mut (Pid, Pid, Pid)| *session == leader || family.contains(parent);
        let found: Vec<_> = others.extract_if(.., is_kin).map(|(process, ..)| process).collect();
        if found.is_empty() {
            return family;
        }
        family.extend(found);
    }
}

fn log_lines(function: &str, output: PipeReader) {
    crate::privileges::keep_only(crate::privileges::ThreadRole::Packets);
    let (mut output, mut line) = (BufReader::new(output), Vec::new());
    while output.by_ref().take(MAX_LINE_LEN).read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
        tracing::info!(target: OUTPUT_TARGET, function, "function {function:?} says: {}", String::from_utf8_lossy(&line).trim_end());
        line.clear();
    }
}
