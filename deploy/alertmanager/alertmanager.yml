# Until a receiver is given an address, alerts are only shown on Alertmanager's own page.
# `site` and `gateway` come from the workers' id_labels. See docs/paging.md.
route:
  receiver: pager
  group_by: [alertname, site, incident]
  # Workers start a new incident before this is up. If you shorten it, set alertmanager_group_wait_s.
  group_wait: 30s
  group_interval: 1m
  repeat_interval: 12h
  routes:
    # Faults that begin at many sites or gateways at once make one notification between them.
    - matchers: ['incident =~ "storm-.+"']
      group_by: [alertname, incident]
      routes:
        - matchers: ['alertname = "SensorSilent"']
          group_wait: 1m
        - matchers: ['severity = "minor"']
          receiver: tickets
    # The sensors behind a dead gateway are missed over some seconds, and make one notification.
    - matchers: ['alertname = "SensorSilent"']
      group_by: [alertname, site, gateway, incident]
      group_wait: 1m
    - matchers: ['severity =~ "minor|warning"']
      receiver: tickets

inhibit_rules:
  - source_matchers: ['alertname = "OkaffNoWorkerReady"']
    target_matchers: ['alertname =~ "OkaffWorkerDown|OkaffWorkerNotReady|OkaffPartitionsUnwatched"']

receivers:
  - name: pager
    # pagerduty_configs:
    #   - routing_key_file: /etc/alertmanager-secrets/pagerduty
  - name: tickets
    # webhook_configs:
    #   - url: https://tickets.example.com/alerts
