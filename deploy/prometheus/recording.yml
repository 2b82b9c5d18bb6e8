groups:
  - name: fedjoule-recording
    rules:
      # Joules a second are watts. Energy arrives once a round, so a window needs a few rounds.
      - record: instance_phase_source:fedjoule_fleet_energy_joules:rate5m
        expr: sum by (job, instance, phase, source) (rate(fedjoule_fleet_energy_joules_total[5m]))

      - record: device_source:fedjoule_device_energy_joules:rate5m
        expr: sum without (phase) (rate(fedjoule_device_energy_joules_total[5m]))

      - record: instance_source:fedjoule_fleet_standby_energy_joules:rate5m
        expr: rate(fedjoule_fleet_standby_energy_joules_total[5m])

      # A mean of all that the meters saw, in runs and outside them.
      - record: instance_source:fedjoule_fleet_total_energy_joules:rate5m
        expr: |
          sum without (phase) (rate(fedjoule_fleet_energy_joules_total[5m]))
          + rate(fedjoule_fleet_standby_energy_joules_total[5m])

      # Training and uploads only, since a plan leaves out downloads, evaluation and waiting.
      # The ratio is absent where either side is, rather than 0 or infinite.
      - record: instance:fedjoule_observed_per_planned_energy:ratio_rate1h
        expr: |
          (sum without (phase, source) (rate(fedjoule_fleet_energy_joules_total{phase=~"compute|upload"}[1h])) > 0)
          /
          (sum without (phase) (rate(fedjoule_fleet_planned_energy_joules_total{phase=~"compute|upload"}[1h])) > 0)

      - record: device:fedjoule_observed_per_planned_energy:ratio_rate1h
        expr: |
          (sum without (phase, source) (rate(fedjoule_device_energy_joules_total{phase=~"compute|upload"}[1h])) > 0)
          /
          (sum without (phase) (rate(fedjoule_device_planned_energy_joules_total{phase=~"compute|upload"}[1h])) > 0)

      - record: instance:fedjoule_slot_lateness_seconds:p95_rate5m
        expr: histogram_quantile(0.95, rate(fedjoule_slot_lateness_seconds_bucket[5m])) >= 0
