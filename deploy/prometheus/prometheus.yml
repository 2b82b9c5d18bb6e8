# prometheus --config.file=deploy/prometheus/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - recording.yml
  - alerts.yml

scrape_configs:
  - job_name: fedjoule
    # With --metrics-tls and --metrics-token-file, copy ca.pem and the token beside this file, and
    # take these five lines out of their comment.
    # scheme: https
    # tls_config:
    #   ca_file: ca.pem
    # authorization:
    #   credentials_file: token
    static_configs:
      # The --metrics address of `fedjoule serve`. Devices are not scraped.
      - targets: ["127.0.0.1:9401"]
