global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  # The alerts know a worker by this job name.
  - job_name: okaff
    static_configs:
      - targets: [worker-1:8000, worker-2:8000]
  - job_name: okaff-alertmanager
    static_configs:
      - targets: [alertmanager:9093]
