# promtool test rules alerts_test.yml
# In each test all is well for nine minutes, and then something goes wrong.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="cagw", instance="a"}', values: 1x9 0x90}
    alert_rule_test:
      - {alertname: CagwDown, eval_time: 10m}
      - alertname: CagwDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw, instance: a}
            exp_annotations: {summary: The worker on a does not answer}
  - interval: 1m
    input_series:
      - {series: 'cagw_rmtd_up{job="cagw", instance="a"}', values: 1x99}
      - {series: 'cagw_state{state="MASTER_IO_FAIL", job="cagw", instance="a"}', values: 1x99}
      - {series: 'cagw_health{health="degraded", job="cagw", instance="a"}', values: 1x4 0x95}
      - {series: 'cagw_partner_state{state="MASTER", job="cagw", instance="a"}', values: 0x4 1x4 0x90}
    alert_rule_test:
      - {alertname: CagwNoMaster, eval_time: 4m}
      - {alertname: CagwNoMaster, eval_time: 10m}
      - alertname: CagwNoMaster
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw}
            exp_annotations: {summary: No node of cagw is known to be a master that can serve}
  - interval: 1m
    input_series:
      - {series: 'cagw_state{state="MASTER", job="cagw", instance="a"}', values: 1x99}
      - {series: 'cagw_state{state="MASTER_IO_FAIL", job="cagw", instance="b"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwTwoMasters, eval_time: 10m}
      - alertname: CagwTwoMasters
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw}
            exp_annotations: {summary: Both nodes of cagw are master}
  - interval: 1m
    input_series:
      - {series: 'cagw_address_holders{home="a", job="cagw", instance="a"}', values: 1x9 0x90}
    alert_rule_test:
      - {alertname: CagwAddressLost, eval_time: 10m}
      - alertname: CagwAddressLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw, instance: a, home: a}
            exp_annotations: {summary: The service address of a is on no node}
  - interval: 1m
    input_series:
      - {series: 'cagw_rmtd_up{job="cagw", instance="a"}', values: 1x9 0x90}
    alert_rule_test:
      - {alertname: CagwSupervisorDown, eval_time: 10m}
      - alertname: CagwSupervisorDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: rmtd is not running on a}
  - interval: 1m
    input_series:
      - {series: 'cagw_heartbeat_up{path="private", job="cagw", instance="a"}', values: 1x9 0x90}
    alert_rule_test:
      - {alertname: CagwHeartbeatLost, eval_time: 10m}
      - alertname: CagwHeartbeatLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a, path: private}
            exp_annotations: {summary: a does not hear its partner on the private path}
  - interval: 1m
    input_series:
      - {series: 'cagw_driver_faults{driver="link", job="cagw", instance="a"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwDriverFailing, eval_time: 10m}
      - alertname: CagwDriverFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a, driver: link}
            exp_annotations: {summary: link is failing on a}
  - interval: 1m
    input_series:
      - {series: 'cagw_driver_warnings{driver="firewall", job="cagw", instance="a"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwDriverWarning, eval_time: 18m}
      - alertname: CagwDriverWarning
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a, driver: firewall}
            exp_annotations: {summary: firewall has a warning on a}
  - interval: 1m
    input_series:
      - {series: 'cagw_differences{job="cagw", instance="a"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwNodesDiffer, eval_time: 18m}
      - alertname: CagwNodesDiffer
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: a has other files than its partner}
  - interval: 1m
    input_series:
      - {series: 'cagw_drained{job="cagw", instance="a"}', values: 0x9 1x90}
      - {series: 'cagw_paused{job="cagw", instance="a"}', values: 0x99}
    alert_rule_test:
      - {alertname: CagwLeftInMaintenance, eval_time: 68m}
      - alertname: CagwLeftInMaintenance
        eval_time: 71m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: a has been drained or paused for an hour}
  - interval: 1m
    input_series:
      - {series: 'cagw_failovers_total{job="cagw", instance="a"}', values: 3x9 4+1x90}
    alert_rule_test:
      - {alertname: CagwFlapping, eval_time: 11m}
      - alertname: CagwFlapping
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: The role keeps moving to and from a}
  - interval: 1m
    input_series:
      - {series: 'cagw_unprotected_circuits{job="cagw", instance="a"}', values: 1x9 51x90}
      - {series: 'cagw_protected_circuits{job="cagw", instance="a"}', values: 50x9 0x90}
    alert_rule_test:
      - {alertname: CagwUnprotected, eval_time: 18m}
      - alertname: CagwUnprotected
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: Most clients of a would notice its loss}
  - interval: 1m
    input_series:
      - {series: 'cagw_policy_reload_failed{job="cagw", instance="a"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwReloadFailed, eval_time: 10m}
      - alertname: CagwReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: a still has its old policy}
  - interval: 1m
    input_series:
      - {series: 'cagw_policy_unresolved_hosts{job="cagw", instance="a"}', values: 0x9 1x90}
      - {series: 'cagw_policy_withholding_hosts{job="cagw", instance="a"}', values: 0x9 1x90}
    alert_rule_test:
      - {alertname: CagwPvsWithheld, eval_time: 10m}
      - alertname: CagwPvsWithheld
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw, instance: a}
            exp_annotations: {summary: a withholds PVs until DNS answers}
      - {alertname: CagwHostUnresolved, eval_time: 12m}
      - alertname: CagwHostUnresolved
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a}
            exp_annotations: {summary: A host in the policy of a does not resolve}
  - interval: 1m
    input_series:
      - {series: 'cagw_iocs{job="cagw", instance="a"}', values: 2x9 0x90}
      - {series: 'cagw_pvs{state="disconnected", job="cagw", instance="a"}', values: 7x99}
    alert_rule_test:
      - {alertname: CagwNoIocs, eval_time: 10m}
      - alertname: CagwNoIocs
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: cagw, instance: a}
            exp_annotations: {summary: a reaches no IOC}
  - interval: 1m
    input_series:
      - {series: 'cagw_overloads_total{kind="slowClients", job="cagw", instance="a"}', values: 5x9 6+1x90}
    alert_rule_test:
      - {alertname: CagwOverloaded, eval_time: 18m}
      - alertname: CagwOverloaded
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a, kind: slowClients}
            exp_annotations: {summary: a keeps counting slowClients}
  - interval: 1m
    input_series:
      - {series: 'cagw_dropped_lines_total{log="putlog", job="cagw", instance="a"}', values: 9x9 10+1x90}
    alert_rule_test:
      - {alertname: CagwLogStalled, eval_time: 9m}
      - alertname: CagwLogStalled
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw, instance: a, log: putlog}
            exp_annotations: {summary: a is dropping lines of its putlog}
  - interval: 1m
    input_series:
      - {series: 'process_cpu_seconds_total{job="cagw", instance="a"}', values: 0+6x9 84+30x90}
      - {series: 'process_cpu_seconds_total{job="cagw", instance="b"}', values: 0+18x99}
    alert_rule_test:
      - {alertname: CagwBusy, eval_time: 25m}
      - alertname: CagwBusy
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, job: cagw}
            exp_annotations: {summary: One node of cagw could hardly carry the load of both}
