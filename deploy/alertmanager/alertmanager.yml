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

templates: [okaff.tmpl]

receivers:
  # No route names these three. They are the settings that `pager` and `tickets` take up below.
  # Each key is a file in deploy/alertmanager-secrets under Compose, and an entry of the secret
  # okaff-alertmanager under Kubernetes.
  - name: pagerduty
    pagerduty_configs: &pagerduty
      - routing_key_file: /etc/alertmanager-secrets/pagerduty
        description: '{{ template "okaff.headline" . }}'
        severity: '{{ template "okaff.pagerduty.severity" . }}'
        class: '{{ .CommonLabels.alertname }}'
        client: okaff
        client_url: '{{ template "okaff.link" . }}'
        links:
          - href: '{{ template "okaff.link" . }}'
            text: Open the plot
        details:
          firing: '{{ template "okaff.list" .Alerts.Firing }}'
          resolved: '{{ template "okaff.list" .Alerts.Resolved }}'
  - name: opsgenie
    opsgenie_configs: &opsgenie
      - api_key_file: /etc/alertmanager-secrets/opsgenie
        message: '{{ template "okaff.headline" . }}'
        description: '{{ template "okaff.opsgenie.description" . }}'
        priority: '{{ template "okaff.opsgenie.priority" . }}'
        source: okaff
        # Otherwise an open alert keeps its first text while the fault spreads or worsens.
        update_alerts: true
  - name: slack
    slack_configs: &slack
      - api_url_file: /etc/alertmanager-secrets/slack
        send_resolved: true
        title: '{{ template "okaff.slack.title" . }}'
        title_link: '{{ template "okaff.link" . }}'
        text: '{{ template "okaff.slack.text" . }}'
        fallback: '{{ template "okaff.slack.title" . }} {{ template "okaff.slack.list" (or .Alerts.Firing .Alerts) }}'
        # An empty list would mean the default, which formats the text. The pretext is not used.
        mrkdwn_in: [pretext]

  # Uncomment what you use. Give the two different services, so that each can say that the other fails.
  - name: pager
    # pagerduty_configs: *pagerduty
    # opsgenie_configs: *opsgenie
  - name: tickets
    # slack_configs: *slack
    # webhook_configs: [{url: "https://tickets.example.com/alerts"}]
