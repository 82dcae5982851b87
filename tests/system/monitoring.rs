//! Metrics, the log, `status` and `top`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use crate::case;
use crate::harness::{Case, Need};
use crate::node::{R1, R2, R3};
use crate::shell::{self, wait_until};

/// A port's name that would break a careless format.
const NAME: &str = r#"a "b" \n<i>{東}"#;

pub fn cases() -> Vec<Case> {
    let programs = ["curl", "promtool", "prometheus"].map(Need::Program);
    vec![
        // Handshakes would add to the counts, by a number that depends on the machine's load.
        case!(prometheus_scrapes_what_status_counts).in_lab("line:3 --no-seal").needs(&programs),
        case!(metrics_follow_reloads_and_outlast_bad_clients).in_lab("line:2").needs(&[Need::Program("curl")]),
        case!(the_log_can_be_json_and_a_flood_of_it_is_cut).in_lab("line:2"),
        case!(status_fits_80_columns_and_can_wait).in_lab("line:3"),
        case!(top_shows_live_rates_at_80_by_24).in_lab("line:3").needs(&[Need::Program("tmux")]),
    ]
}

fn with_metrics(text: String, address: &str) -> String {
    format!("{}\n[metrics]\nlisten = '{address}'\n", text.split("\n[metrics]").next().unwrap())
}

fn replay_from_r1(options: &str) -> String {
    R1.exec(&format!(
        "waybill gen icing --config {} --from to-r1 --to to-r3 --interface to-r2 --paths 1 {options}",
        R2.lab("config")
    ))
}

fn prometheus_scrapes_what_status_counts() {
    let rename = |text: String| {
        text.replace("\"to-r3\"", &format!("'{NAME}'")).replace(&format!("interface = '{NAME}'"), "interface = 'to-r3'")
    };
    shell::ok(&replay_from_r1("--mix valid=1,replay=1 --count 10 --frame 600"));
    R2.await_drops("replay", 5);
    R2.reload(|text| {
        with_metrics(rename(text), "127.0.0.1:9469") + "[[function]]\nname = 'f'\nkind = 'firewall'\nallow = ['icmp']\n"
    });
    R2.ping(R3.addresses()[0]);
    let check = shell::run(
        &R2.exec("sh -c 'curl -sf --noproxy 127.0.0.1 127.0.0.1:9469/metrics | tee page | promtool check metrics'"),
    );
    assert_eq!((check.status, &*(check.stdout + &check.stderr)), (0, ""));

    let job = "scrape_configs: [{job_name: r2, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9469']}]}]";
    std::fs::write("prometheus.yml", job).unwrap();
    R2.ok("prometheus --config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090 > log 2>&1 &");
    let query = |query: &str| {
        std::fs::write("query", query).unwrap();
        let answer = shell::run(
            &R2.exec("curl -s --noproxy 127.0.0.1 --data-urlencode query@query 127.0.0.1:9090/api/v1/query"),
        );
        serde_json::from_str::<Value>(&answer.stdout).unwrap_or_default()["data"]["result"][0]["value"][1].clone()
    };
    wait_until("Prometheus has scraped it", || query("up") == "1");
    for (series, expected) in [
        (r#"waybill_port_dropped_packets_total{port="to-r1",reason="replay"}"#, "5"),
        (r#"waybill_port_dropped_packets_total{port="to-r1",reason="expired"}"#, "0"),
        (r#"waybill_vnode_dropped_packets_total{vnode="0",reason="replay"}"#, "5"),
        (r#"waybill_port_received_bytes_total{port="to-r1"}"#, "5860"),
        (r#"waybill_path_sent_packets_total{path="r3"}"#, "1"),
        ("waybill_guard_up", "1"),
        (r#"waybill_guard_stopped_packets_total{reason="inbound"}"#, "0"),
        (r#"waybill_function_up{function="f"}"#, "1"),
        (&format!("waybill_port_sent_packets_total{{port=`{NAME}`}}"), "6"),
        (&format!("waybill_port_sent_bytes_total{{port=`{NAME}`}}"), &(5 * 586 + 84 + 140).to_string()),
        ("waybill_received_packets_total", &R2.count("received").to_string()),
    ] {
        assert_eq!(query(series), expected, "{series}");
    }
}

fn metrics_follow_reloads_and_outlast_bad_clients() {
    let serves = |port: u16| {
        shell::succeeds(&R1.exec(&format!("curl -sf --noproxy 127.0.0.1 127.0.0.1:{port}/metrics | grep waybill_info")))
    };
    assert!(!R1.ok("cat /proc/net/tcp /proc/net/tcp6").contains(" 0A "), "it listens by default");
    R1.reload(|text| with_metrics(text, "127.0.0.1:9469"));
    for request in
        [&b"\xff\x00\r\n\r\n"[..], &[b'a'; 100_000], b"GET / HTTP/1.1\r\n\r\n", b"POST /metrics HTTP/1.1\r\n\r\n"]
    {
        let (mut stream, mut answer) = (R1.inside(|| TcpStream::connect("127.0.0.1:9469")).unwrap(), String::new());
        let _ = stream.write_all(request).and_then(|()| stream.read_to_string(&mut answer));
        assert!(answer.is_empty() || answer.starts_with("HTTP/1.1 4"), "{answer}");
    }
    let _silent = R1.inside(|| TcpStream::connect("127.0.0.1:9469")).unwrap();
    assert!(serves(9469));

    let _busy = R1.inside(|| TcpListener::bind("127.0.0.1:9470")).unwrap();
    R1.edit(|text| with_metrics(text, "127.0.0.1:9470"));
    shell::refused_in_a_line(&R1.exec("waybill reload"), &["127.0.0.1:9470", "another program has that port"]);
    assert!(serves(9469));
    R1.reload(|text| with_metrics(text, "0.0.0.0:9469"));
    assert!(serves(9469));
    R1.reload(|text| text.split("\n[metrics]").next().unwrap().into());
    assert!(!serves(9469));
}

fn the_log_can_be_json_and_a_flood_of_it_is_cut() {
    R1.stop();
    let run = R1.exec(&format!("waybill run --config {} --log-format json", R1.lab("config")));
    shell::ok(&format!("{run} > /dev/null 2> log & {}", R1.exec("waybill status --wait 90")));
    let read = || {
        std::fs::read_to_string("log")
            .unwrap()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<Value>>()
    };
    assert!(
        read().iter().any(|line| line["level"] == "info" && line["message"] == "ready" && line["time"].is_string())
    );

    R1.edit(|text| text + "oops");
    let mut reloads = 0;
    wait_until("a line says that others were left out", || {
        reloads += 20;
        R1.ok("sh -c 'for it in $(seq 20); do ! waybill reload 2> /dev/null; done'");
        read().iter().any(|line| line["suppressed"].as_u64() > Some(0))
    });
    assert!((100..reloads).contains(&read().iter().filter(|line| line["level"] == "warn").count()));
    assert_eq!(shell::json(&format!("! {run} 2>&1"))["level"], "error");
}

fn status_fits_80_columns_and_can_wait() {
    shell::ok(&replay_from_r1("--mix all --count 20"));
    ["replay", "no_route"].into_iter().for_each(|reason| R2.await_drops(reason, 2));
    let text = R2.ok("waybill status --wait 90");
    assert!(text.contains("2 dropped as replay, on to-r1\n  its counter was seen before"), "{text}");
    assert!(text.lines().all(|line| line.len() <= 80), "{text}");
    R3.stop();
    shell::refused_in_a_line(&R3.exec("waybill status --wait 0.1"), &["no daemon is listening"]);
    wait_until("r2 misses r3", || R2.port("to-r3")["silent"] == true);
    shell::refused_in_a_line(&R2.exec("waybill status --wait 0.1"), &["\"to-r3\"", "does not answer"]);
}

fn top_shows_live_rates_at_80_by_24() {
    let tmux = |arguments: &str| shell::ok(&format!("tmux -u -S socket -f /dev/null {arguments}"));
    let await_screen = |what: &str, holds: &dyn Fn(&str) -> bool| wait_until(what, || holds(&tmux("capture-pane -p")));
    shell::refused(&R2.exec("waybill top"), 2, &["waybill status"]);
    shell::ok(&format!("{} > /dev/null 2>&1 &", replay_from_r1("--mix valid=3,replay=1 --rate 400 --count 100000")));
    tmux(&format!("new-session -d -x 80 -y 24 '{}; echo ended $?; sleep 300'", R2.exec("waybill top -i 0.3")));
    await_screen("it shows a rate of replays", &|screen| {
        let replays =
            screen.lines().find(|line| line.starts_with("replay")).and_then(|line| line.split_whitespace().nth(2));
        replays.is_some_and(|rate| rate != "0")
            && ["PORT", "to-r3", "PATH", "VNODE", "q quits"].iter().all(|it| screen.contains(it))
    });
    tmux("send-keys Tab Tab");
    await_screen("it shows the drops alone", &|screen| {
        screen.contains("its counter was seen") && !screen.contains("PORT")
    });
    R2.stop();
    await_screen("it says that the daemon is gone", &|screen| {
        screen.contains("no daemon is listening") && !screen.contains("replay")
    });
    tmux("send-keys q");
    await_screen("it has given the terminal back", &|screen| screen == "ended 0");
}
