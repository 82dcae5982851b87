//! What the loader refuses, and its bounds.

use super::*;

#[test]
fn what_cannot_run_is_reported_with_its_line() {
    let good = "# a comment\nportvar P 99\nalert tcp any any -> any $P \\\n (content:\"a\"; sid:1;)\n";
    for (line, words) in [
        (rule(r#"content:"/bin/sh"; nocaes"#), "nocaes"),
        (rule(r#"content:"a"; nocase:sid"#), "nocase"),
        (rule("flow:to_sever"), "to_sever"),
        (rule("flowbits:set,a|b"), "flowbits"),
        (rule("byte_test:1,>,name,0"), "byte_test"),
        (rule(r#"content:"a"; depth:1; fast_pattern:only"#), "fast_pattern"),
        (rule(r#"pcre:"/a(?=b)/""#), "look-around"),
        ("alert tcp $NOWHERE any -> any any (sid:4;)".into(), "$NOWHERE"),
        ("alert tcp !$EXTERNAL_NET any -> any any (sid:4;)".into(), "negates `any`"),
        ("rubbish".into(), "not a Snort"),
    ] {
        let (ruleset, skipped) = load(&format!("{good}{line}"));
        assert_eq!((ruleset.count(), skipped.len(), skipped[0].line), (1, 1, 5), "{line}");
        assert!(skipped[0].problem.reason.contains(words), "{skipped:?}");
    }
}

#[test]
fn rules_that_depend_on_a_skipped_rules_flowbit_are_named() {
    let rules = [
        "unknown; flowbits:set,a,g",
        "flowbits:isset,a; flowbits:set,b",
        "flowbits:isnotset,b",
        "flowbits:isnotset,any,g",
        "flowbits:isnotset,c",
    ];
    let (ruleset, skipped) = load(&rules.map(rule).concat());
    let named: Vec<_> = skipped.iter().map(|it| (it.line, it.is_run)).collect();
    assert_eq!((ruleset.count(), named), (2, vec![(1, false), (2, true), (3, false), (4, false)]));
}

#[test]
fn rules_that_exceed_the_budget_fail_early() {
    let budget = 16 << 20;
    let outcome = |options: &dyn Fn(usize) -> String, count| {
        let mut loader = Loader::new([], budget);
        loader.load(&(0..count).map(|number| rule(&options(number))).collect::<String>())?;
        Ok::<_, (usize, crate::Problem)>(loader.finish().unwrap().0.memory())
    };
    let pcre = |len| move |number| format!(r#"content:"k{number}z"; pcre:"/k{number}z[^\n]{{{len}}}/i""#);
    assert!(outcome(&pcre(9), 500).is_ok_and(|memory| (budget / 16..budget).contains(&memory)));
    assert!(outcome(&pcre(9000), 3000).is_err_and(|(line, problem)| line < 50 && problem.reason.contains("memory")));
    assert!(outcome(&|number| format!("content:\"{number:024}\";").repeat(64), 3000).is_err());
}

#[test]
fn rules_share_a_large_set_and_cannot_make_many() {
    let ports: Vec<_> = (1..4000).map(|port| port.to_string()).collect();
    let skipped = |set: fn(usize) -> String| {
        let rules = (1..=300).map(|sid| format!("alert tcp any any -> any {} (sid:{sid};)\n", set(sid)));
        load(&format!("portvar P [{}]\n{}", ports.join(","), rules.collect::<String>())).1
    };
    assert_eq!(skipped(|_| "$P".into()), []);
    assert!(skipped(|sid| format!("[$P,{sid}]"))[0].problem.reason.contains("in all"));
}

#[test]
fn a_line_past_a_limit_is_skipped() {
    let to_ports = |ports: String| format!("alert tcp any any -> any {ports} (sid:1;)\n");
    let patterns = |count| rule(&"content:\"a\"; ".repeat(count));
    let parts = |count: usize| to_ports(format!("[{}]", vec!["1"; count - 1].join(",")));
    let levels = |count| to_ports(format!("{}1{}", "[".repeat(count), "]".repeat(count)));
    let variables = |count| (0..count).map(|number| format!("var V{number} 1\n")).collect::<String>();
    for (within, past, words) in [
        (patterns(64), patterns(65), "64 patterns"),
        (parts(4096), parts(4097), "4096 parts"),
        (levels(16), levels(17), "16 levels"),
        (variables(4000), variables(4097), "4096 variables"),
        (rule(r#"pcre:"/(a{50}){50}/""#), rule(r#"pcre:"/(a{500}){500}/""#), "pcre"),
    ] {
        assert_eq!(load(&within).1, []);
        assert!(load(&past).1[0].problem.reason.contains(words), "{words}");
    }
    for line in [rule("rev:1"), "rubbish\n".into()] {
        assert_eq!(Loader::new([], MAX_MEMORY).load(&line.repeat(100_002)).unwrap_err().0, 100_001);
    }
}
