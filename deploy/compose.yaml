# An orchestrator with Prometheus and Grafana. docs/guides/operations.md shows how to start it.
name: fedjoule

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-fedjoule: &fedjoule
  <<: *confined
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    target: orchestrator
  # The owner of the mounted folders, since only it can read the keys.
  user: ${FEDJOULE_USER:?set it to the uid:gid that owns certs, state and job}
  init: true
  read_only: true
  tmpfs: [/tmp]
  environment:
    HOME: /tmp

services:
  # The others share this one's network, so they find each other at 127.0.0.1, as they do outside
  # containers, and each can restart alone.
  network:
    <<: *fedjoule
    entrypoint: [sleep, infinity]
    restart: unless-stopped
    ports:
      # Agents, with mutual TLS. Set FEDJOULE_PUBLISH to an address that your devices can reach.
      - "${FEDJOULE_PUBLISH:-127.0.0.1}:9400:9400"
      # The page. Before you set FEDJOULE_PUBLISH_PAGE, put a token in certs/token, and set
      # FEDJOULE_OPTIONS to "--metrics-tls --metrics-token-file /certs/token".
      - "${FEDJOULE_PUBLISH_PAGE:-127.0.0.1}:9401:9401"
      # Prometheus asks for no password.
      - "127.0.0.1:9090:9090"
      - "127.0.0.1:3000:3000"

  orchestrator:
    <<: *fedjoule
    network_mode: service:network
    command: >-
      serve --state /state --certs /certs --listen 0.0.0.0:9400 --metrics 0.0.0.0:9401
      ${FEDJOULE_OPTIONS:-}
    volumes:
      - { type: bind, source: ./certs, target: /certs, read_only: true }
      - { type: bind, source: ./state, target: /state }
    restart: unless-stopped
    stop_grace_period: 20s
    ulimits:
      nofile: 65536
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 9400), 3)"]
      interval: 10s
      start_period: 30s

  # docker compose run --rm run
  run:
    <<: *fedjoule
    profiles: [run]
    network_mode: service:network
    command: >-
      run /job/app --scenario /job/scenario.toml --out /job/runs --certs /certs
      --wait 10min --start-with-present
    volumes:
      - { type: bind, source: ./certs/operators/admin, target: /certs, read_only: true }
      - { type: bind, source: ./job, target: /job }
    depends_on:
      orchestrator:
        condition: service_healthy

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    network_mode: service:network
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=90d
    volumes:
      - { type: bind, source: ./prometheus, target: /etc/prometheus, read_only: true }
      - { type: volume, source: prometheus, target: /prometheus }
    restart: unless-stopped

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    network_mode: service:network
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the admin of Grafana}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - type: bind
        source: ./grafana/provisioning
        target: /etc/grafana/provisioning
        read_only: true
      - type: bind
        source: ./grafana/dashboards
        target: /var/lib/grafana/dashboards/fedjoule
        read_only: true
      - { type: volume, source: grafana, target: /var/lib/grafana }
    restart: unless-stopped

volumes:
  prometheus:
  grafana:
