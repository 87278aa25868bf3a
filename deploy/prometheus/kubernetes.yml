# For a Prometheus inside the cluster. It finds the workers by the headless service's DNS records,
# so it needs no access to the Kubernetes API. Replace `default` with the workers' namespace.
# Its alerts link to its --web.external-url, so set that to where people open it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: [okaff-alertmanager.default.svc:9093]

scrape_configs:
  - job_name: okaff
    authorization:
      # Mount the secret `okaff` here.
      credentials_file: /etc/okaff/http-token
    dns_sd_configs:
      - names: [_http._tcp.okaff.default.svc.cluster.local]
  - job_name: okaff-alertmanager
    static_configs:
      - targets: [okaff-alertmanager.default.svc:9093]
