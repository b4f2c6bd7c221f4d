# Prometheus beside `edge-controller fleet operator.toml --listen :8081`.
global:
  scrape_interval: 30s
  evaluation_interval: 30s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: voltwarden-fleet
    static_configs:
      - targets: ["127.0.0.1:8081"]
  # Gateways that can be reached. Each listens where its [status] table says.
  - job_name: voltwarden
    static_configs:
      - targets: []
