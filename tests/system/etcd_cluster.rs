//! A real etcd of three members on loopback, which asks its clients for TLS and a certificate.

use std::fs::File;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrIn, sockopt};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::Need;
use crate::node::Node;
use crate::shell::{self, Scratch};

pub const NEEDS: [Need; 4] =
    [Need::Program("ss"), Need::Program("etcd"), Need::Program("etcdctl"), Need::Program("openssl")];
pub const MEMBERS: usize = 3;

/// Makes `NAME-ca.pem`, and under it `NAME.pem` and `NAME.key`, which serve a member and a client alike.
pub fn certify(name: &str) -> String {
    let request = "openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    format!(
        "{request} -subj /CN={name}-ca -keyout {name}-ca.key -out {name}-ca.pem -addext basicConstraints=critical,CA:TRUE
         {request} -subj /CN={name} -keyout {name}.key -out {name}.pem -CA {name}-ca.pem -CAkey {name}-ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext extendedKeyUsage=serverAuth,clientAuth"
    )
}

/// A port for one test alone, also while its member is down. Linux gives a bound port to nobody who asks for any
/// port, yet lets etcd listen on it, since both sockets allow reuse and this one never listens.
struct Port {
    number: u16,
    _holder: OwnedFd,
}

impl Port {
    fn reserve() -> Self {
        let holder = socket::socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None).unwrap();
        socket::bind(holder.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 1, 0)).unwrap();
        socket::setsockopt(&holder, sockopt::ReuseAddr, &true).unwrap();
        Self { number: socket::getsockname::<SockaddrIn>(holder.as_raw_fd()).unwrap().port(), _holder: holder }
    }
}

struct Member {
    client: Port,
    plain_client: Port,
    peer: Port,
    process: Option<Child>,
}

pub struct EtcdCluster {
    members: [Member; MEMBERS],
    prefix: String,
    files: Scratch,
}

impl EtcdCluster {
    pub fn start() -> Self {
        Self::start_through("")
    }

    /// Runs etcd and etcdctl after `prefix`, such as `waybill lab exec r1 --`, which must `exec` its command.
    pub fn start_through(prefix: &str) -> Self {
        let members = std::array::from_fn(|_| Member {
            client: Port::reserve(),
            plain_client: Port::reserve(),
            peer: Port::reserve(),
            process: None,
        });
        let mut cluster = Self { members, prefix: prefix.into(), files: Scratch::new() };
        shell::ok(&cluster.files.here(&certify("etcd")));
        cluster.restart_all();
        cluster
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.members.iter().map(|member| format!("https://127.0.0.1:{}", member.client.number)).collect()
    }

    /// The member's other door, without TLS.
    pub fn open_to(&self, node: Node) {
        self.endpoints().iter().for_each(|url| lead_to(node, url.trim_start_matches("https://").into()));
    }

    pub fn plain_endpoint(&self, member: usize) -> String {
        format!("http://127.0.0.1:{}", self.members[member].plain_client.number)
    }

    pub fn ca(&self) -> PathBuf {
        self.files.0.path().join("etcd-ca.pem")
    }

    pub fn certificate(&self) -> PathBuf {
        self.files.0.path().join("etcd.pem")
    }

    pub fn key(&self) -> PathBuf {
        self.files.0.path().join("etcd.key")
    }

    /// The lines of a `[store]` table that reach these members. `secret` is the caller's to add.
    pub fn settings(&self, members: &[usize]) -> String {
        let urls: Vec<_> = members.iter().map(|&member| self.endpoints().remove(member)).collect();
        format!(
            "etcd = {urls:?}\nca = {:?}\ncertificate = {:?}\nkey = {:?}\n",
            self.ca(),
            self.certificate(),
            self.key()
        )
    }

    pub fn kill(&mut self, member: usize) {
        if let Some(mut process) = self.members[member].process.take() {
            process.kill().and_then(|()| process.wait()).unwrap();
        }
    }

    pub fn kill_all(&mut self) {
        (0..MEMBERS).for_each(|member| self.kill(member));
    }

    pub fn freeze(&self, member: usize) {
        kill(self.pid(member), Signal::SIGSTOP).unwrap();
    }

    pub fn thaw(&self, member: usize) {
        kill(self.pid(member), Signal::SIGCONT).unwrap();
    }

    /// Returns once the member serves, so another must be running.
    pub fn restart(&mut self, member: usize) {
        self.launch(member);
        self.wait_for(member);
    }

    pub fn restart_all(&mut self) {
        (0..MEMBERS).for_each(|member| self.launch(member));
        (0..MEMBERS).for_each(|member| self.wait_for(member));
    }

    /// The member to which the process with this ID has a connection, if there is just one.
    pub fn member_serving(&self, pid: u32) -> Option<usize> {
        let sockets = shell::ok(&format!("{} ss -Htnp state established", self.prefix));
        let own = sockets.lines().filter(|line| line.contains(&format!("pid={pid},")));
        let ports: Vec<u16> =
            own.filter_map(|line| line.split_whitespace().nth(3)?.rsplit(':').next()?.parse().ok()).collect();
        let serving: Vec<_> = (0..MEMBERS).filter(|&at| ports.contains(&self.members[at].client.number)).collect();
        (serving.len() == 1).then(|| serving[0])
    }

    /// Forgets all history up to now.
    pub fn compact(&self) {
        let answer: Value = serde_json::from_str(&self.etcdctl("get none --write-out json")).unwrap();
        self.etcdctl(&format!("compact --physical {}", answer["header"]["revision"]));
    }

    /// Every key with its value, as etcd holds them.
    pub fn dump(&self) -> Vec<(String, Vec<u8>)> {
        let decode = |line: &str| hex::decode(line.replace("\\x", "")).unwrap();
        let listing = self.etcdctl("get '' --prefix --hex");
        let mut lines = listing.lines().map(decode);
        std::iter::from_fn(|| Some((String::from_utf8(lines.next()?).unwrap(), lines.next().unwrap_or_default())))
            .collect()
    }

    /// Takes a snapshot, for [`Self::restore`].
    pub fn back_up(&self) {
        // Its member may lag until it has served a read.
        shell::ok(&self.ask(&[0], "get none"));
        shell::ok(&self.ask(&[0], "snapshot save snapshot"));
    }

    /// Ends every member, and leaves them the snapshot to restart from.
    pub fn restore(&mut self) {
        self.kill_all();
        for member in 0..MEMBERS {
            let restore = format!("rm -r m{member}; etcdctl snapshot restore snapshot {}", self.membership(member));
            shell::ok(&self.files.here(&restore));
        }
    }

    /// The output of etcdctl, at the members that have not been killed.
    pub fn etcdctl(&self, arguments: &str) -> String {
        let running: Vec<_> = (0..MEMBERS).filter(|&member| self.members[member].process.is_some()).collect();
        shell::ok(&self.ask(&running, arguments))
    }

    fn ask(&self, members: &[usize], arguments: &str) -> String {
        let urls: Vec<_> = members.iter().map(|&member| self.endpoints().remove(member)).collect();
        let tls = "--cacert etcd-ca.pem --cert etcd.pem --key etcd.key";
        self.files.here(&format!("{} etcdctl --endpoints {} {tls} {arguments}", self.prefix, urls.join(",")))
    }

    fn pid(&self, member: usize) -> Pid {
        Pid::from_raw(self.members[member].process.as_ref().expect("it was killed").id() as i32)
    }

    fn peer_url(&self, member: usize) -> String {
        format!("http://127.0.0.1:{}", self.members[member].peer.number)
    }

    fn membership(&self, member: usize) -> String {
        let all: Vec<_> = (0..MEMBERS).map(|member| format!("m{member}={}", self.peer_url(member))).collect();
        let (own, all) = (self.peer_url(member), all.join(","));
        format!("--name m{member} --data-dir m{member} --initial-advertise-peer-urls {own} --initial-cluster {all}")
    }

    fn launch(&mut self, member: usize) {
        self.kill(member);
        let (client, plain, peer) = (&self.endpoints()[member], self.plain_endpoint(member), self.peer_url(member));
        let script = self.files.here(&format!(
            "exec {} etcd {} --listen-peer-urls {peer} --listen-client-urls {client},{plain} \
             --advertise-client-urls {client} \
             --cert-file etcd.pem --key-file etcd.key --trusted-ca-file etcd-ca.pem --client-cert-auth \
             --heartbeat-interval 50 --election-timeout 500 --pre-vote",
            self.prefix,
            self.membership(member)
        ));
        // With the usual path, but not under `timeout`, so that signals reach etcd itself.
        let usual = shell::command("");
        let log = File::create(self.files.0.path().join(format!("m{member}.log"))).unwrap();
        let mut command = Command::new("sh");
        command.args(["-ec", &script]).envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        self.members[member].process = Some(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
    }

    fn wait_for(&mut self, member: usize) {
        shell::wait_until("a member of etcd serves", || {
            let log = String::from_utf8_lossy(&self.files.read(&format!("m{member}.log"))).into_owned();
            let ended = self.members[member].process.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "etcd ended:\n{log}");
            // etcdctl is slow to try again, so it is asked only once it is likely to succeed.
            log.contains("serving client") && shell::succeeds(&self.ask(&[member], "get none"))
        });
    }
}

impl Drop for EtcdCluster {
    fn drop(&mut self) {
        self.kill_all();
    }
}

/// Lets a node reach a port of the lab's own loopback at the same address.
fn lead_to(node: Node, address: String) {
    let listener = node.inside(|| TcpListener::bind(&address)).unwrap();
    std::thread::spawn(move || {
        for (near, far) in
            listener.incoming().flatten().filter_map(|near| Some((near, TcpStream::connect(&address).ok()?)))
        {
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || (std::io::copy(&mut from, &mut to).is_ok(), to.shutdown(Shutdown::Both)));
            }
        }
    });
}
