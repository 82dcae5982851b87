//! External functions: another program, behind a Unix socket or a TAP device.

mod messages;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::unistd::{AccessFlags, access};
use pnet_packet::ethernet::EtherType;
use waybill_linux::messages::MessageChannel;
use waybill_linux::privileges::ThreadRole;
use waybill_settings::error::FileError;
use waybill_settings::source::{Fault, List, Text};
use waybill_settings::values;
use waybill_wire::ethernet::{self, Mac};

use self::messages::{Version, verdict_on_returned};
use crate::function::{Call, Function, Outbox, Purpose, Verdict};
use crate::settings::{Kind, Reader, Start};
use crate::sites::Sites;

/// How long a program behind a TAP device may take before its silence means a drop.
const TAP_TIMEOUT: Duration = Duration::from_millis(100);
/// A destination that the kernel will not treat as its own address.
const TAP_DESTINATION: Mac = Mac([0x02, 0x88, 0xb5, 0, 0, 0]);
/// The type of an empty frame that ends each batch. Once it comes back, all frames still missing count as dropped.
const MARKER: EtherType = EtherType(0x88b6);
const MARKER_PAYLOAD: [u8; 46] = [0; _];

pub const KIND: Kind = Kind {
    name: "external",
    keys: &["command", "directory", "socket", "tap", "version"],
    paths: &["directory", "socket"],
    is_filter: true,
    check,
};

enum Program {
    Command { words: Vec<String>, directory: PathBuf },
    Socket(PathBuf),
    Tap(String),
}

fn check(reader: &mut Reader<'_, '_>) -> Result<Start, FileError> {
    let (source, timeout, directory_key) = (reader.source, reader.timeout, reader.get::<Text>("directory")?);
    let no_directory = |key, path: &Path| {
        source.error(key, Fault::new(format!("there is no directory {}", path.display()), "make it, or name another"))
    };
    let keys = (reader.get::<List>("command")?, reader.get::<Text>("socket")?, reader.get::<Text>("tap")?);
    let (program, start_error) = match &keys {
        (Some(command), None, None) if !command.get_ref().is_empty() => {
            let words: Vec<_> = command.get_ref().iter().map(|word| word.get_ref().clone()).collect();
            let directory = source.resolve(directory_key.as_ref().map_or(".", |name| name.get_ref()));
            let directory = std::path::absolute(&directory).unwrap_or(directory);
            let start_error = match &directory_key {
                Some(key) if !directory.is_dir() => Some(no_directory(key, &directory)),
                _ => command_fault(&words[0], &directory).map(|fault| source.error(command, fault)),
            };
            (Program::Command { words, directory }, start_error)
        }
        (None, Some(key), None) => {
            let path = source.resolve(key.get_ref());
            let missing = path.parent().filter(|it| !it.as_os_str().is_empty() && !it.is_dir());
            let start_error = missing.map(|directory| no_directory(key, directory));
            (Program::Socket(path), start_error)
        }
        (None, None, Some(name)) => (Program::Tap(source.check(name, |name| values::interface_name(name))?), None),
        _ => return Err(reader.missing("exactly one of \"command\", \"socket\" and \"tap\"")),
    };
    reader.traits.thread_role =
        Some(if matches!(program, Program::Tap(_)) { ThreadRole::Device } else { ThreadRole::Program });
    reader.traits.start_error = start_error;
    let version = if reader.number("version", 1..=2)? == Some(2) { Version::Two } else { Version::One };
    if let Some(name) = keys.2.as_ref().filter(|_| version == Version::Two) {
        return Err(source.error(
            name,
            Fault::new("a TAP device carries frames alone", "remove `version`, or use `command` or `socket`"),
        ));
    }
    let (name, sites) = (reader.name.clone(), if version == Version::Two { reader.sites() } else { Arc::default() });
    Ok(Box::new(move |_| {
        let channel = open(&program, &name)?;
        Ok(match program {
            Program::Tap(_) => Box::new(Tap::new(channel, timeout.min(TAP_TIMEOUT))),
            _ => Box::new(Socket { channel, timeout, version, sites: Arc::clone(&sites), head: Vec::new() }),
        })
    }))
}

/// Looks for a program where `execvp` would, in a process whose working directory is `directory`.
fn command_fault(name: &str, directory: &Path) -> Option<Fault> {
    let search_path = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let directories: Vec<_> =
        if name.contains('/') { vec![PathBuf::new()] } else { std::env::split_paths(&search_path).collect() };
    let files: Vec<_> =
        directories.iter().map(|entry| directory.join(entry).join(name)).filter(|it| it.is_file()).collect();
    if files.iter().any(|file| access(file, AccessFlags::X_OK).is_ok()) {
        return None;
    }
    Some(match files.first() {
        Some(file) => Fault::new(
            format!("{} is not executable", file.display()),
            "run `chmod +x` on it, or name its interpreter first",
        ),
        None if name.contains('/') => {
            Fault::new(format!("there is no program {}", directory.join(name).display()), "check the path")
        }
        None => Fault::new(
            format!("there is no program {name:?} in PATH"),
            format!("install it, or give its path, as in \"./{name}\""),
        ),
    })
}

fn open(program: &Program, function: &str) -> io::Result<MessageChannel> {
    let (channel, attempt) = match program {
        Program::Socket(path) => (MessageChannel::connect(path), format!("connect to {}", path.display())),
        Program::Command { words, directory } => {
            (MessageChannel::spawn(words, directory, function), format!("run {:?}", words[0]))
        }
        Program::Tap(name) => (MessageChannel::tap(name), format!("make the TAP device {name}")),
    };
    channel.map_err(|error| io::Error::new(error.kind(), format!("cannot {attempt}: {error}")))
}

struct Socket {
    channel: MessageChannel,
    timeout: Duration,
    version: Version,
    sites: Arc<Sites>,
    head: Vec<u8>,
}

impl Function for Socket {
    /// So that a program which has ended is started again before a packet needs it.
    fn poll(&mut self, _: &mut Outbox) -> io::Result<bool> {
        self.channel.check_open().map(|()| true)
    }

    fn announce(&mut self, calls: &mut dyn Iterator<Item = &Call>) -> io::Result<()> {
        let deadline = Instant::now() + self.timeout;
        for call in calls {
            let packet = messages::request(self.version, call, &self.sites, &mut self.head);
            self.channel.send([&self.head, packet], deadline)?;
        }
        Ok(())
    }

    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        match self.channel.receive(Instant::now() + self.timeout)? {
            Some([]) => Err(self.channel.closed()),
            Some(answer) => messages::read_answer(self.version, answer, call),
            None => Err(io::Error::other(format!("its program did not answer within {:?}", self.timeout))),
        }
    }

    /// Any answer will do.
    fn check_health(&mut self, call: &mut Call) -> io::Result<Verdict> {
        self.process(call, &mut Outbox::new()).map(|_| Verdict::Pass)
    }
}

/// Each frame's source address holds a sequence number. The program sends back, in order, the frames that may pass.
struct Tap {
    channel: MessageChannel,
    timeout: Duration,
    sent: u32,
    judged: u32,
    /// A later frame that came back, which shows that those before it were dropped.
    next_returned: Option<(u32, Vec<u8>)>,
    deadline: Instant,
}

impl Tap {
    fn new(channel: MessageChannel, timeout: Duration) -> Self {
        Self { channel, timeout, sent: 0, judged: 0, next_returned: None, deadline: Instant::now() }
    }

    /// The payload of the next frame that was sent, if that has come back.
    fn take_next(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.judged = self.judged.wrapping_add(1);
        while self.next_returned.is_none()
            && let Some(frame) = self.channel.receive(self.deadline)?
        {
            if let Some((&[ref destination @ .., 2, 0, a, b, c, d, _, _], packet)) = frame.split_first_chunk::<14>()
                && let number = u32::from_be_bytes([a, b, c, d])
                && *destination == TAP_DESTINATION.0
                && number.wrapping_sub(self.judged) <= self.sent.wrapping_sub(self.judged)
            {
                (self.next_returned, self.deadline) = (Some((number, packet.into())), Instant::now() + self.timeout);
            }
        }
        Ok(self.next_returned.take_if(|(number, _)| *number == self.judged).map(|(_, packet)| packet))
    }

    fn send(&mut self, ether_type: EtherType, payload: &[u8]) -> io::Result<()> {
        self.sent = self.sent.wrapping_add(1);
        let [a, b, c, d] = self.sent.to_be_bytes();
        self.channel
            .send([&ethernet::header(TAP_DESTINATION, Mac([2, 0, a, b, c, d]), ether_type), payload], self.deadline)
    }
}

impl Function for Tap {
    fn announce(&mut self, calls: &mut dyn Iterator<Item = &Call>) -> io::Result<()> {
        // The marker of the last batch has a number too.
        (self.deadline, self.judged, self.next_returned) = (Instant::now() + self.timeout, self.sent, None);
        for call in calls {
            match call.inner_packet() {
                _ if call.purpose == Purpose::HealthCheck => self.send(MARKER, &MARKER_PAYLOAD)?,
                packet => self.send(ethernet::ether_type_of_ip(packet), packet)?,
            }
        }
        if self.sent != self.judged {
            self.send(MARKER, &MARKER_PAYLOAD)?;
        }
        Ok(())
    }

    fn process(&mut self, call: &mut Call, _: &mut Outbox) -> io::Result<Verdict> {
        Ok(self.take_next()?.map_or(Verdict::Drop, |packet| verdict_on_returned(call, &packet)))
    }

    fn check_health(&mut self, _: &mut Call) -> io::Result<Verdict> {
        Ok(self.take_next()?.map_or(Verdict::Failed, |_| Verdict::Pass))
    }
}
