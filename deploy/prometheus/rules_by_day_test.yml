# promtool test rules deploy/prometheus/rules_by_day_test.yml
# Rules that look back a day. They are evaluated less often here, which keeps the test quick.
rule_files: [alerts.yml]
evaluation_interval: 15m

tests:
  - name: one device's standby doubles overnight; others are steady, were away, or were training
    interval: 5m
    input_series:
      - {series: 'fedjoule_run_in_progress{instance="a"}', values: 0x320}
      - {series: 'fedjoule_device_standby_energy_joules_total{instance="a",device="hot",source="measured"}', values: 0+600x288 174000+1200x31}
      - {series: 'fedjoule_device_power_watts{instance="a",device="hot",source="measured"}', values: 2x288 4x31}
      - {series: 'fedjoule_device_standby_energy_joules_total{instance="a",device="steady",source="measured"}', values: 0+600x320}
      - {series: 'fedjoule_device_power_watts{instance="a",device="steady",source="measured"}', values: 2x320}
      - {series: 'fedjoule_device_standby_energy_joules_total{instance="a",device="away",source="measured"}', values: 0+60x288 18000+600x31}
      - {series: 'fedjoule_device_power_watts{instance="a",device="away",source="measured"}', values: _x288 2x31}
      - {series: 'fedjoule_run_in_progress{instance="b"}', values: 1x40 0x279}
      - {series: 'fedjoule_device_standby_energy_joules_total{instance="b",device="busy",source="measured"}', values: 0+60x40 3000+600x279}
      - {series: 'fedjoule_device_power_watts{instance="b",device="busy",source="measured"}', values: 2x320}
    alert_rule_test:
      - {eval_time: 24h30m, alertname: FedjouleStandbyPowerHigh}
      - eval_time: 26h
        alertname: FedjouleStandbyPowerHigh
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, device: hot, source: measured}
            exp_annotations:
              summary: hot draws 4 W in standby, over 1.5 times as much as a day ago. Look for a stray process.
