# Prometheus alerts for routers that are scraped as the job "waybill".
groups:
  - name: waybill
    rules:
      - alert: WaybillRouterDown
        expr: up{job="waybill"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: WaybillLinkDown
        expr: waybill_port_up{port!="local"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The link to {{ $labels.port }} is down. Run waybill doctor."}
      - alert: WaybillPathDown
        expr: waybill_path_up == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The path {{ $labels.path }} is down. Run waybill trace."}
      - alert: WaybillFunctionDown
        expr: waybill_function_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The function {{ $labels.function }} is down, and its traffic is dropped."}
      - alert: WaybillGuardNotUp
        expr: waybill_guard_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Traffic can bypass Waybill. Run waybill guard status."}
      - alert: WaybillForgedPackets
        expr: rate(waybill_port_dropped_packets_total{reason=~"bad_provenance|wrong_ingress|bad_seal"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Packets from {{ $labels.port }} fail their proofs, as {{ $labels.reason }}."}
      - alert: WaybillClockOff
        expr: abs(waybill_port_clock_offset_seconds) > 30
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.port }} differs from this router's."}
      - alert: WaybillNetworkProblem
        expr: waybill_network_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "This site has a problem. Run waybill network status."}
      - alert: WaybillSiteBehind
        expr: waybill_network_serial < on (job) group_left max by (job) (waybill_network_serial)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "This site lacks the latest description."}
      - alert: WaybillAuditNotWritten
        expr: waybill_audit_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Audit records cannot be written. Run waybill status."}
      - alert: WaybillAuditGap
        expr: increase(waybill_audit_unrecorded_packets_total[10m]) + increase(waybill_audit_lost_records_total[10m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations: {summary: "The audit records have a gap."}
