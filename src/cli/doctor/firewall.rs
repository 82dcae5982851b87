//! Looks through the host's nftables rules, which include those of iptables-nft, for what would drop Waybill's traffic.
//!
//! It reads the rules and does not run them, so it finds the usual cases: a chain that drops by default and has no rule
//! for the traffic, and a rule that names the traffic and drops it.

use serde_json::Value;

/// `mentions` says whether a test of a rule is about the traffic, and is told whether that rule accepts.
///
/// Gives the family, table and name of the chain to blame.
pub fn dropping_chain(ruleset: &Value, hook: &str, mentions: impl Fn(&Value, bool) -> bool) -> Option<String> {
    let objects =
        |kind: &'static str| ruleset["nftables"].as_array().into_iter().flatten().filter_map(move |it| it.get(kind));
    let statements = |rule: &Value| rule["expr"].as_array().cloned().unwrap_or_default();
    let has = |rule: &Value, verdict: &str| statements(rule).iter().any(|it| it.get(verdict).is_some());
    let drops = |rule: &Value| {
        has(rule, "drop") || has(rule, "reject") || statements(rule).iter().any(|it| it["xt"]["name"] == "REJECT")
    };
    let is_about = |rule: &Value| {
        statements(rule).iter().any(|it| it.get("match").is_some_and(|test| mentions(test, has(rule, "accept"))))
    };
    let is_ours = |chain: &Value| chain["table"].as_str().is_some_and(|name| name.starts_with("waybill"));
    let chain = objects("chain").filter(|chain| chain["hook"] == hook && !is_ours(chain)).find(|chain| {
        let in_table = || objects("rule").filter(|rule| ["family", "table"].iter().all(|key| rule[key] == chain[key]));
        let in_chain = || in_table().filter(|rule| rule["chain"] == chain["name"]);
        let drops_all = |rule: &Value| {
            drops(rule) && !has(rule, "match") && statements(rule).iter().all(|it| it["xt"]["type"] != "match")
        };
        match in_table().find(|rule| is_about(rule) && (has(rule, "accept") || drops(rule))) {
            Some(rule) => drops(rule),
            None => chain["policy"] == "drop" || in_chain().any(drops_all),
        }
    })?;
    Some(["family", "table", "name"].map(|key| chain[key].as_str().unwrap_or_default()).join(" "))
}

/// Whether a test takes in this destination port of UDP.
pub fn has_port(test: &Value, port: u16) -> bool {
    let fits = |value: &Value| {
        *value == port
            || value["range"][0]
                .as_u64()
                .zip(value["range"][1].as_u64())
                .is_some_and(|(low, high)| (low..=high).contains(&port.into()))
    };
    let (field, right) = (&test["left"]["payload"], &test["right"]);
    field["field"] == "dport"
        && field["protocol"] != "tcp"
        && test["op"] != "!="
        && (fits(right) || right["set"].as_array().is_some_and(|set| set.iter().any(fits)))
}

/// Whether a test names this interface, or the start of one of these prefixes.
pub fn has_name(test: &Value, interface: &str, prefixes: &[String]) -> bool {
    let (right, starts) = (test["right"].to_string(), prefixes.iter().filter_map(|prefix| prefix.split('/').next()));
    test["op"] != "!=" && starts.chain([interface]).any(|name| right.contains(&format!("\"{name}\"")))
}

/// Whether a test is of this protocol, or of one of its ports.
pub fn has_protocol(test: &Value, protocol: &str) -> bool {
    test["left"]["payload"]["protocol"] == protocol || test["right"] == protocol
}
