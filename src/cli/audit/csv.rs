//! A report's flows as CSV (RFC 4180).

use waybill_audit::verify::report::{FlowReport, Report};

use super::words::{date, protocol};
use crate::cli::output::csv_cell;

const HEADING: &str = "first,last,source,src_port,destination,dst_port,protocol,packets,bytes,path,confirmed_by,site,verdict,rule,serial,problem";

pub fn render(report: &Report) -> String {
    let row = |flow: &FlowReport| {
        let FlowReport { source, src_port, destination, dst_port, packets, bytes, serial, .. } = flow;
        let (times, protocol) = ([flow.first, flow.last].map(date).join(","), protocol(flow.protocol));
        let texts = [&flow.path.join(" > "), &flow.confirmed_by.join(" "), &flow.site, &flow.verdict]
            .map(|it| csv_cell(it))
            .join(",");
        let [rule, problem] = [&flow.rule, &flow.problem].map(|it| csv_cell(it.as_deref().unwrap_or_default()));
        format!(
            "{times},{source},{src_port},{destination},{dst_port},{protocol},{packets},{bytes},{texts},{rule},{serial},{problem}\r\n"
        )
    };
    format!("{HEADING}\r\n") + &report.flows.iter().chain(&report.refused).map(row).collect::<String>()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_text_becomes_a_formula_or_another_cell() {
        assert_eq!([" =1+1", "@a\",\"b", "a-b"].map(super::csv_cell), ["\"' =1+1\"", "\"'@a\"\",\"\"b\"", "\"a-b\""]);
    }
}
