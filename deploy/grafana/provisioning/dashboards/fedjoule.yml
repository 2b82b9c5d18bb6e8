apiVersion: 1
providers:
  - name: fedjoule
    type: file
    options:
      # Where deploy/grafana/dashboards is copied or mounted.
      path: /var/lib/grafana/dashboards/fedjoule
