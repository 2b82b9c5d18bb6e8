# An alert about a device names it. With --metrics-totals the same alert fires once for the fleet.
groups:
  - name: fedjoule-alerts
    rules:
      - alert: FedjouleOrchestratorDown
        expr: up{job="fedjoule"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so no other alert can fire."

      - alert: FedjouleDeadlineAtRisk
        expr: |
          fedjoule_active_run_slack_seconds < 0
          or on (job, instance) fedjoule_run_slack_seconds < 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.name $labels.run \"The run\" }} will miss its deadline even at its fastest. Try another policy, or fewer devices."

      - alert: FedjouleDeviceGone
        expr: |
          fedjoule_device_connected == 0
          or on (job, instance) fedjoule_fleet_devices{state="gone"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ or $labels.device \"A device\" }} is not connected. Check its agent and its network."

      - alert: FedjouleMeterSilent
        expr: |
          fedjoule_device_meter_coverage_ratio < 0.5
          or on (job, instance) fedjoule_fleet_lowest_meter_coverage_ratio < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ or $labels.device \"A device\" }} lacks meter readings, so totals have gaps. Run fedjoule-agent doctor there."

      # The one above learns of a silent meter only from a round. This one also fires in standby.
      - alert: FedjoulePowerUnknown
        expr: fedjoule_fleet_silent_meters > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the meters give no reading, so standby energy is missing. The page shows whose."

      # Against the same hour of the day before, if the device was metered then and no run was on.
      - alert: FedjouleStandbyPowerHigh
        expr: |
          (
            rate(fedjoule_device_standby_energy_joules_total{source="measured"}[1h])
            > 1.5 * (rate(fedjoule_device_standby_energy_joules_total[1h] offset 1d) > 0)
          )
          and on (job, instance, device) count_over_time(fedjoule_device_power_watts[1h] offset 1d)
            >= 0.9 * count_over_time(fedjoule_device_power_watts[1h])
          and on (job, instance) max_over_time(fedjoule_run_in_progress[1h] offset 1d) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} draws {{ $value | humanize }} W in standby, over 1.5 times as much as a day ago. Look for a stray process."

      - alert: FedjouleQueueStuck
        expr: fedjoule_queue_longest_wait_seconds > 12 * 3600
        labels: {severity: warning}
        annotations:
          summary: "A run has been queued for over 12 hours. fedjoule status says what it waits for."

      # A round's energy is counted a little before its plan, so a few rounds would mislead.
      - alert: FedjouleEnergyFarFromPlan
        expr: |
          (
            abs(device:fedjoule_observed_per_planned_energy:ratio_rate1h - 1) > 0.25
            or on (job, instance) abs(instance:fedjoule_observed_per_planned_energy:ratio_rate1h - 1) > 0.25
          )
          and on (job, instance) increase(fedjoule_rounds_total[1h]) >= 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ or $labels.device \"The fleet\" }} is {{ $value | humanizePercentage }} off its planned energy. Run fedjoule-agent calibrate again."

      # With no success in the ledger, the time counts from the orchestrator's start.
      - alert: FedjouleNoRecentSuccess
        expr: |
          time() - (
            fedjoule_last_success_timestamp_seconds
            or (process_start_time_seconds and fedjoule_rounds_total)
          ) > 2 * 86400
        labels: {severity: warning}
        annotations:
          summary: "No run has completed for two days. fedjoule runs says how each ended."

      - alert: FedjouleCertificateExpiring
        expr: fedjoule_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} certificate{{ with $labels.name }} of {{ . }}{{ end }} has under 14 days left."

      - alert: FedjoulePolicyFellBack
        expr: increase(fedjoule_policy_fallbacks_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The policy failed, and joint-tdma planned in its place. The log has the cause."

      - alert: FedjouleReportsDropped
        expr: increase(fedjoule_dropped_reports_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A device sent an impossible {{ $labels.kind }} report. The log names it."
