global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # List every replica. They serve the same estimates, so queries take max() over them, never sum().
  - job_name: ope-streamer
    static_configs:
      - targets: ["ope-streamer:9464"]
