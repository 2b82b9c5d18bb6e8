# promtool test rules deploy/prometheus/rules_test.yml
# Each alert is shown to fire, and to stay quiet for a healthy neighbour or a passing fault.
rule_files: [recording.yml, alerts.yml]
evaluation_interval: 1m

tests:
  - name: an orchestrator stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="fedjoule",instance="a"}', values: 1 0 1 0 0 0}
      - {series: 'up{job="node",instance="b"}', values: 0x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: FedjouleOrchestratorDown}
      - eval_time: 5m
        alertname: FedjouleOrchestratorDown
        exp_alerts:
          - exp_labels: {severity: critical, job: fedjoule, instance: a}
            exp_annotations: {summary: "a does not answer, so no other alert can fire."}

  - name: the slack runs out, and then the run ends
    interval: 1m
    input_series:
      - {series: 'fedjoule_run_slack_seconds{instance="a"}', values: 30 0 0 -5 -9 stale}
    alert_rule_test:
      - {eval_time: 3m, alertname: FedjouleDeadlineAtRisk}
      - eval_time: 4m
        alertname: FedjouleDeadlineAtRisk
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The run will miss its deadline even at its fastest. Try another policy, or fewer devices.
      - {eval_time: 5m, alertname: FedjouleDeadlineAtRisk}

  - name: of two runs, one is late
    interval: 1m
    input_series:
      - {series: 'fedjoule_active_run_slack_seconds{instance="a",run="1",name="nightly"}', values: -5x2}
      - {series: 'fedjoule_active_run_slack_seconds{instance="a",run="2",name="other"}', values: 9x2}
      - {series: 'fedjoule_run_slack_seconds{instance="a"}', values: -5x2}
    alert_rule_test:
      - eval_time: 2m
        alertname: FedjouleDeadlineAtRisk
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, run: "1", name: nightly}
            exp_annotations:
              summary: nightly will miss its deadline even at its fastest. Try another policy, or fewer devices.

  - name: a run waits for half a day, and a meter is silent between runs
    interval: 1m
    input_series:
      - {series: 'fedjoule_queue_longest_wait_seconds{instance="a"}', values: 43140+60x11}
      - {series: 'fedjoule_fleet_silent_meters{instance="a"}', values: 0 2x10}
      - {series: 'fedjoule_fleet_silent_meters{instance="b"}', values: 1 1 0 1x8}
    alert_rule_test:
      - {eval_time: 1m, alertname: FedjouleQueueStuck}
      - eval_time: 2m
        alertname: FedjouleQueueStuck
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: A run has been queued for over 12 hours. fedjoule status says what it waits for.
      - {eval_time: 10m, alertname: FedjoulePowerUnknown}
      - eval_time: 11m
        alertname: FedjoulePowerUnknown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: 2 of the meters give no reading, so standby energy is missing. The page shows whose.

  - name: runs and standby add up to the total
    interval: 1m
    input_series:
      - {series: 'fedjoule_fleet_energy_joules_total{instance="a",phase="compute",source="measured"}', values: 0+120x10}
      - {series: 'fedjoule_fleet_energy_joules_total{instance="a",phase="idle",source="measured"}', values: 0+60x10}
      - {series: 'fedjoule_fleet_standby_energy_joules_total{instance="a",source="measured"}', values: 0+240x10}
    promql_expr_test:
      - expr: round(instance_source:fedjoule_fleet_total_energy_joules:rate5m, 0.001)
        eval_time: 10m
        exp_samples:
          - {labels: '{instance="a",source="measured"}', value: 7}

  - name: one device leaves and one reconnects
    interval: 1m
    input_series:
      - {series: 'fedjoule_device_connected{instance="a",device="far"}', values: 1 0 0 0}
      - {series: 'fedjoule_device_connected{instance="a",device="near"}', values: 1 0 1 1}
      - {series: 'fedjoule_fleet_devices{instance="a",state="gone"}', values: 0 2 1 1}
      - {series: 'fedjoule_fleet_devices{instance="totals",state="gone"}', values: 0 7 7 7}
    alert_rule_test:
      - {eval_time: 2m, alertname: FedjouleDeviceGone}
      - eval_time: 3m
        alertname: FedjouleDeviceGone
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, device: far}
            exp_annotations: {summary: far is not connected. Check its agent and its network.}
          - exp_labels: {severity: warning, instance: totals, state: gone}
            exp_annotations: {summary: A device is not connected. Check its agent and its network.}

  - name: a meter falls silent
    interval: 1m
    input_series:
      - {series: 'fedjoule_device_meter_coverage_ratio{instance="a",device="far"}', values: 1 0x5}
      - {series: 'fedjoule_device_meter_coverage_ratio{instance="a",device="near"}', values: 0.9x6}
      - {series: 'fedjoule_fleet_lowest_meter_coverage_ratio{instance="a"}', values: 0.9 0x5}
      - {series: 'fedjoule_fleet_lowest_meter_coverage_ratio{instance="totals"}', values: 1 0x5}
    alert_rule_test:
      - {eval_time: 5m, alertname: FedjouleMeterSilent}
      - eval_time: 6m
        alertname: FedjouleMeterSilent
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, device: far}
            exp_annotations:
              summary: far lacks meter readings, so totals have gaps. Run fedjoule-agent doctor there.
          - exp_labels: {severity: warning, instance: totals}
            exp_annotations:
              summary: A device lacks meter readings, so totals have gaps. Run fedjoule-agent doctor there.

  - name: one device uses half as much again as planned, and one has no readings
    interval: 1m
    input_series:
      - {series: 'fedjoule_rounds_total{instance="a"}', values: 0+1x20}
      - {series: 'fedjoule_device_energy_joules_total{instance="a",device="far",phase="compute",source="measured"}', values: 0+12x20}
      - {series: 'fedjoule_device_energy_joules_total{instance="a",device="near",phase="compute",source="measured"}', values: 0+9x20}
      - {series: 'fedjoule_device_energy_joules_total{instance="a",device="near",phase="evaluate",source="measured"}', values: 0+50x20}
      - {series: 'fedjoule_device_energy_joules_total{instance="a",device="mute",phase="compute",source="measured"}', values: 0x20}
      - {series: 'fedjoule_device_planned_energy_joules_total{instance="a",device="far",phase="compute"}', values: 0+8x20}
      - {series: 'fedjoule_device_planned_energy_joules_total{instance="a",device="near",phase="compute"}', values: 0+8x20}
      - {series: 'fedjoule_device_planned_energy_joules_total{instance="a",device="mute",phase="compute"}', values: 0+8x20}
      - {series: 'fedjoule_rounds_total{instance="totals"}', values: 0+1x20}
      - {series: 'fedjoule_fleet_energy_joules_total{instance="totals",phase="upload",source="measured"}', values: 0+60x20}
      - {series: 'fedjoule_fleet_planned_energy_joules_total{instance="totals",phase="upload"}', values: 0+120x20}
    promql_expr_test:
      - expr: instance:fedjoule_observed_per_planned_energy:ratio_rate1h
        eval_time: 20m
        exp_samples:
          - {labels: 'instance:fedjoule_observed_per_planned_energy:ratio_rate1h{instance="totals"}', value: 0.5}
      - expr: round(instance_phase_source:fedjoule_fleet_energy_joules:rate5m, 0.001)
        eval_time: 20m
        exp_samples:
          - {labels: '{instance="totals",phase="upload",source="measured"}', value: 1}
    alert_rule_test:
      - {eval_time: 13m, alertname: FedjouleEnergyFarFromPlan}
      - eval_time: 20m
        alertname: FedjouleEnergyFarFromPlan
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, device: far}
            exp_annotations:
              summary: far is 50% off its planned energy. Run fedjoule-agent calibrate again.
          - exp_labels: {severity: warning, instance: totals}
            exp_annotations:
              summary: The fleet is 50% off its planned energy. Run fedjoule-agent calibrate again.

  - name: the last success grows old, or there never was one
    interval: 1m
    input_series:
      # The test's clock starts at 0, and -172700 is 100 s short of two days before.
      - {series: 'fedjoule_last_success_timestamp_seconds{instance="old"}', values: -172700x2}
      - {series: 'fedjoule_last_success_timestamp_seconds{instance="recent"}', values: 0x2}
      - {series: 'process_start_time_seconds{instance="recent"}', values: -999999x2}
      - {series: 'fedjoule_rounds_total{instance="recent"}', values: 9x2}
      - {series: 'process_start_time_seconds{instance="never"}', values: -172700x2}
      - {series: 'fedjoule_rounds_total{instance="never"}', values: 0x2}
      - {series: 'process_start_time_seconds{instance="another program"}', values: -999999x2}
    alert_rule_test:
      - {eval_time: 1m, alertname: FedjouleNoRecentSuccess}
      - eval_time: 2m
        alertname: FedjouleNoRecentSuccess
        exp_alerts:
          - exp_labels: {severity: warning, instance: old}
            exp_annotations: &no-success
              summary: No run has completed for two days. fedjoule runs says how each ended.
          - exp_labels: {severity: warning, instance: never}
            exp_annotations: *no-success

  - name: a certificate comes within 14 days of its end
    interval: 1m
    input_series:
      - {series: 'fedjoule_certificate_expiry_timestamp_seconds{role="device",name="far"}', values: 1209700x2}
      - {series: 'fedjoule_certificate_expiry_timestamp_seconds{role="ca",name="lab"}', values: 99999999x2}
    alert_rule_test:
      - {eval_time: 1m, alertname: FedjouleCertificateExpiring}
      - eval_time: 2m
        alertname: FedjouleCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, role: device, name: far}
            exp_annotations: {summary: The device certificate of far has under 14 days left.}

  - name: a policy fails once, and a report is dropped once
    interval: 1m
    input_series:
      - {series: 'fedjoule_policy_fallbacks_total{instance="a"}', values: 0 0 1x20}
      - {series: 'fedjoule_dropped_reports_total{instance="a",kind="energy"}', values: 0 0 1x20}
      - {series: 'fedjoule_dropped_reports_total{instance="a",kind="gain"}', values: 0x22}
    alert_rule_test:
      - {eval_time: 1m, alertname: FedjoulePolicyFellBack}
      - eval_time: 2m
        alertname: FedjoulePolicyFellBack
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The policy failed, and joint-tdma planned in its place. The log has the cause.
      - {eval_time: 18m, alertname: FedjoulePolicyFellBack}
      - eval_time: 2m
        alertname: FedjouleReportsDropped
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, kind: energy}
            exp_annotations: {summary: A device sent an impossible energy report. The log names it.}
      - {eval_time: 18m, alertname: FedjouleReportsDropped}
