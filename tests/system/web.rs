//! A web server in a lab node, and curl.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use crate::node::Node;
use crate::shell::{self, wait_until};

pub const CURL: &str = "curl --silent --show-error --fail --globoff --path-as-is --noproxy '*' --max-time 90";

/// It answers each request with its node's name, and remembers the paths.
pub struct WebServer(Arc<Mutex<Vec<String>>>);

impl WebServer {
    /// On every address of both families.
    pub fn start(node: Node, ports: &[u16]) -> Self {
        let paths = Arc::<Mutex<Vec<String>>>::default();
        for &port in ports {
            let (listener, paths) = (node.inside(|| TcpListener::bind(("::", port))).unwrap(), Arc::clone(&paths));
            std::thread::spawn(move || {
                for (mut stream, paths) in listener.incoming().flatten().zip(std::iter::repeat(paths)) {
                    std::thread::spawn(move || {
                        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                        paths
                            .lock()
                            .unwrap()
                            .extend(head.first().and_then(|line| line.split(' ').nth(1)).map(String::from));
                        let _ = write!(stream, "HTTP/1.0 200 OK\r\n\r\n{}", node.0);
                    });
                }
            });
        }
        Self(paths)
    }

    pub fn paths(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }
}

#[track_caller]
pub fn get(client: Node, arguments: &str) -> String {
    client.ok(&format!("{CURL} {arguments}"))
}

/// curl must get nothing, and this router must count a drop for this reason.
#[track_caller]
pub fn assert_stopped(client: Node, arguments: &str, router: Node, reason: &str) {
    let before = router.dropped(reason);
    wait_until(&format!("{} drops {arguments} as {reason}", router.0), || {
        assert!(
            !shell::succeeds(&client.exec(&format!("{CURL} --max-time 0.5 {arguments}"))),
            "{arguments} was answered"
        );
        router.dropped(reason) > before
    });
}
