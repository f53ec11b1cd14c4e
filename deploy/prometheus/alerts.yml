# Give each pair a job of its own, with a name that begins with cagw.
# docs/runbook.md says what to do about each alert.
groups:
  - name: cagw
    rules:
      - alert: CagwDown
        expr: up{job=~"cagw.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The worker on {{ $labels.instance }} does not answer"
      - alert: CagwNoMaster
        expr: >-
          count by (job) (cagw_rmtd_up) unless on (job) (
            cagw_partner_state{state="MASTER"} == 1
            or cagw_state{state=~"MASTER.*"} == 1
              and on (job, instance) cagw_health{health=~"fit|degraded"} == 1
          )
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} is known to be a master that can serve"
      - alert: CagwTwoMasters
        expr: sum by (job) (cagw_state{state=~"MASTER.*"}) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Both nodes of {{ $labels.job }} are master"
      - alert: CagwAddressLost
        expr: cagw_address_holders == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The service address of {{ $labels.home }} is on no node"
      - alert: CagwSupervisorDown
        expr: cagw_rmtd_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "rmtd is not running on {{ $labels.instance }}"
      - alert: CagwHeartbeatLost
        expr: cagw_heartbeat_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear its partner on the {{ $labels.path }} path"
      - alert: CagwDriverFailing
        expr: cagw_driver_faults > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.driver }} is failing on {{ $labels.instance }}"
      - alert: CagwDriverWarning
        expr: cagw_driver_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.driver }} has a warning on {{ $labels.instance }}"
      - alert: CagwNodesDiffer
        expr: cagw_differences > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has other files than its partner"
      - alert: CagwLeftInMaintenance
        expr: cagw_drained + cagw_paused > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been drained or paused for an hour"
      - alert: CagwFlapping
        expr: increase(cagw_failovers_total[15m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "The role keeps moving to and from {{ $labels.instance }}"
      # Remove this one if protect_circuits is off.
      - alert: CagwUnprotected
        expr: cagw_unprotected_circuits > cagw_protected_circuits
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most clients of {{ $labels.instance }} would notice its loss"
      - alert: CagwReloadFailed
        expr: cagw_policy_reload_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still has its old policy"
      - alert: CagwHostUnresolved
        expr: cagw_policy_unresolved_hosts > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A host in the policy of {{ $labels.instance }} does not resolve"
      - alert: CagwPvsWithheld
        expr: cagw_policy_withholding_hosts > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} withholds PVs until DNS answers"
      - alert: CagwNoIocs
        expr: cagw_iocs == 0 and on (job, instance) cagw_pvs{state=~"dead|disconnected"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no IOC"
      - alert: CagwOverloaded
        expr: rate(cagw_overloads_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps counting {{ $labels.kind }}"
      - alert: CagwLogStalled
        expr: increase(cagw_dropped_lines_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is dropping lines of its {{ $labels.log }}"
      - alert: CagwBusy
        expr: sum by (job) (rate(process_cpu_seconds_total{job=~"cagw.*"}[5m])) > 0.7
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One node of {{ $labels.job }} could hardly carry the load of both"
