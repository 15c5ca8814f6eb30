# Prometheus alert rules for a live network. Scrape the coordinator's /metrics as the job "dnspe", and name this file
# under rule_files.
groups:
  - name: dnspe
    rules:
      - alert: DnspeCoordinatorDown
        expr: up{job="dnspe"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The coordinator does not answer. Its sensors are spooling their sweeps.

      - alert: DnspeDiskFull
        expr: dnspe_fault{kind="disk"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.node "The coordinator" }} cannot write to its disk.'

      - alert: DnspeSensorIll
        expr: dnspe_fault{kind!="disk"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.node }} has the fault {{ $labels.kind }}.'

      - alert: DnspeSweepsDropped
        expr: increase(dnspe_node_dropped_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.node }} has dropped sweeps from a full spool.'

      - alert: DnspeSpoolNotDraining
        expr: min_over_time(dnspe_node_spooled_sweeps[30m]) > 100 and delta(dnspe_node_spooled_sweeps[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.node }} sweeps faster than it can deliver.'
