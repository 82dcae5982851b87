//! What a test needs, and where and as whom it runs.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::RwLock;

use libtest_mimic::{Arguments, Trial};

use crate::shell::{self, is_root};

/// Set to a test's name in the copy of this program that runs inside that test's lab.
const INSIDE: &str = "WAYBILL_TEST_INSIDE";

#[derive(Clone, Copy)]
pub enum Need {
    Root,
    Namespaces,
    OpenTun,
    TwoCpus,
    PublicData,
    Program(&'static str),
    Cpu(&'static str, bool),
}

impl Need {
    /// What is lacking, if it is not met.
    fn lack(self) -> Option<String> {
        let (is_met, what) = match self {
            Self::Root => (is_root(), "root"),
            Self::Namespaces => {
                (is_root() || shell::succeeds("unshare --user --map-root-user --net true"), "user namespaces")
            }
            Self::OpenTun => (shell::succeeds("test -w /dev/net/tun"), "access to /dev/net/tun"),
            Self::TwoCpus => (std::thread::available_parallelism().unwrap().get() > 1, "two CPUs"),
            Self::PublicData => (public_data().is_some(), "WAYBILL_TEST_DATA"),
            Self::Program(name) => (shell::succeeds(&format!("command -v {name}")), name),
            Self::Cpu(feature, is_present) => (is_present, feature),
        };
        (!is_met).then(|| what.to_owned())
    }
}

pub fn public_data() -> Option<PathBuf> {
    std::env::var_os("WAYBILL_TEST_DATA").map(PathBuf::from)
}

#[derive(Clone, Copy, PartialEq)]
pub enum User {
    /// Whoever runs the tests.
    Same,
    /// `nobody`, with a `/dev/net/tun` of this mode in a private mount namespace. It takes root to arrange.
    Nobody { tun_mode: u32 },
}

pub struct Case {
    name: String,
    body: fn(),
    needs: Vec<Need>,
    lab: Option<(String, User)>,
    is_alone: bool,
}

/// A test named after its function.
#[macro_export]
macro_rules! case {
    ($($name:ident)::+) => {
        $crate::harness::Case::new(concat!(module_path!(), $("::", stringify!($name)),+), $($name)::+)
    };
}

impl Case {
    pub fn new(path: &str, body: fn()) -> Self {
        Self { name: path.trim_start_matches("system::").into(), body, needs: Vec::new(), lab: None, is_alone: false }
    }

    /// Tells apart two runs of one body.
    pub fn variant(mut self, name: &str) -> Self {
        self.name += &format!("::{name}");
        self
    }

    /// For one with so many daemons that any other test's would starve them.
    pub const fn alone(mut self) -> Self {
        self.is_alone = true;
        self
    }

    pub fn needs(mut self, needs: &[Need]) -> Self {
        self.needs.extend(needs);
        self
    }

    /// Runs the body as the command of `waybill lab run ARGUMENTS`, beside a copy of `config`.
    pub fn in_lab(self, arguments: &str) -> Self {
        self.in_lab_as(User::Same, arguments)
    }

    pub fn in_lab_as(mut self, user: User, arguments: &str) -> Self {
        self.needs.extend([Need::Namespaces, Need::Program("ping")]);
        if user != User::Same {
            self.needs.extend([Need::Root, Need::Program("setpriv")]);
        }
        if arguments.contains("xdp") {
            self.needs.push(Need::Root);
        }
        self.lab = Some((arguments.into(), user));
        self
    }

    fn into_trial(self) -> Trial {
        let lacks = |need: &Need| Some((matches!(need, Need::Cpu(..)), need.lack()?));
        let lack = self.needs.iter().find_map(lacks);
        let is_strict = std::env::var_os("WAYBILL_TEST_STRICT").is_some();
        match lack {
            Some((false, lack)) if is_strict => Trial::test(self.name, move || Err(format!("it needs {lack}").into())),
            Some((_, lack)) => Trial::test(self.name, || Err("it cannot run here".into()))
                .with_kind(format!("skipped: needs {lack}"))
                .with_ignored_flag(true),
            None => Trial::test(self.name.clone(), move || {
                static MACHINE: RwLock<()> = RwLock::new(());
                let _turn = (self.is_alone.then(|| MACHINE.write()), (!self.is_alone).then(|| MACHINE.read()));
                self.lab.as_ref().map_or_else(self.body, |(arguments, user)| run_in_lab(&self.name, arguments, *user));
                Ok(())
            }),
        }
    }
}

pub fn run(mut cases: Vec<Case>) {
    // Tests write key files, which are refused if their group can write them.
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    match std::env::var(INSIDE) {
        Ok(name) => (cases.iter().find(|case| case.name == name).unwrap().body)(),
        Err(_) => {
            // Many tests mostly wait, for a lease or a timer. Those that run alone come last, and hold up no other.
            let mut arguments = Arguments::from_args();
            arguments.test_threads.get_or_insert(2 * std::thread::available_parallelism().unwrap().get());
            cases.sort_by_key(|case| case.is_alone);
            libtest_mimic::run(&arguments, cases.into_iter().map(Case::into_trial).collect()).exit()
        }
    }
}

fn run_in_lab(name: &str, arguments: &str, user: User) {
    let directory = tempfile::tempdir().unwrap();
    // A copy, since the source may be closed to other users.
    shell::ok(&format!("cp -r '{}/config' '{}'", env!("CARGO_MANIFEST_DIR"), directory.path().display()));
    let lab = format!("waybill lab run {arguments} -- ./tests");
    let script = match user {
        User::Same => {
            std::os::unix::fs::symlink(std::env::current_exe().unwrap(), directory.path().join("tests")).unwrap();
            lab
        }
        User::Nobody { tun_mode } => {
            // The build directory may be closed to other users.
            shell::ok(&format!(
                "cp '{}' '{}/tests'",
                std::env::current_exe().unwrap().display(),
                directory.path().display()
            ));
            open_to_all(directory.path());
            format!(
                "unshare --mount sh -ec 'mount -t tmpfs -o mode=755 tmpfs /dev/net; mknod -m {tun_mode:o} /dev/net/tun c 10 200; {} {lab}'",
                as_nobody(directory.path())
            )
        }
    };
    let mut command = shell::command(&script);
    command.env(INSIDE, name).env("RUNTIME_DIRECTORY", directory.path()).current_dir(&directory);
    let output = shell::Output::of(&mut command);
    let logs = || shell::run(&format!("cd '{}'; tail -v -n 12 *.log", directory.path().display())).stdout;
    assert_eq!(output.status, 0, "\n{}{}{}", output.stdout, output.stderr, logs());
}

/// Lets every user work in the directory, and puts the program there.
pub fn open_to_all(directory: &Path) {
    std::fs::set_permissions(directory, std::fs::Permissions::from_mode(0o777)).unwrap();
    // A copy made by another process, since a file that a forking thread holds open cannot be run.
    shell::ok(&format!("cp '{}' '{}/waybill'", env!("CARGO_BIN_EXE_waybill"), directory.display()));
}

/// The words that run a command as `nobody`, with the program that [`open_to_all`] copied.
pub fn as_nobody(directory: &Path) -> String {
    let path = format!("{}:/usr/bin:/bin:/usr/sbin:/sbin", directory.display());
    format!("setpriv --reuid 65534 --regid 65534 --clear-groups env PATH={path} TMPDIR={}", directory.display())
}
