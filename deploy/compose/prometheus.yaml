global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # The alerts select on these job names.
  - job_name: stream-ranker
    static_configs:
      - targets: ["worker-0:9464", "worker-1:9464"]
  - job_name: stream-ranker-gateway
    static_configs:
      - targets: ["gateway:8080"]
