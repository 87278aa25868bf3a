# These watch the service. The workers themselves send sensors' episodes to Alertmanager.
groups:
  - name: okaff
    rules:
      - alert: OkaffWorkerDown
        expr: up{job="okaff"} == 0
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook: docs/operations.md#okaffworkerdown

      - alert: OkaffNoWorkerReady
        expr: absent(okaff_ready{job="okaff"} == 1)
        for: 5m
        labels:
          job: okaff
          severity: critical
        annotations:
          summary: No worker is ready, so sensors may be going unwatched.
          runbook: docs/operations.md#okaffnoworkerready

      - alert: OkaffWorkerNotReady
        expr: okaff_ready == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not ready; its /readyz says why."
          runbook: docs/operations.md#okaffworkernotready

      # Every worker can be ready while the broker keeps a partition for a member that has gone.
      - alert: OkaffPartitionsUnwatched
        expr: |
          max by (job) (okaff_input_partitions) - (
            count by (job) (count by (job, topic, partition) (
              okaff_partition_lag_records unless okaff_partition_paused == 1
            ))
            or 0 * max by (job) (okaff_input_partitions)
          ) > 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "No worker is watching {{ $value }} of the input's partitions."
          runbook: docs/operations.md#okaffpartitionsunwatched

      # In time, because a number of records means something else in every fleet. Without the
      # instance, so that a partition that moves does not start the wait again.
      - alert: OkaffLagging
        expr: |
          max without (instance, pod) (
            time() - okaff_partition_read_timestamp_seconds > 120
            and okaff_partition_lag_records > 0
          )
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Partition {{ $labels.partition }} is over two minutes behind, so alarms are late.
          runbook: docs/operations.md#okafflagging

      - alert: OkaffCheckpointStale
        expr: |
          time() - okaff_partition_checkpoint_timestamp_seconds > 600
          and okaff_partition_unsaved_records > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is not saving partition {{ $labels.partition }}."
          runbook: docs/operations.md#okaffcheckpointstale

      # A gap at start-up comes before the first scrape, where no increase shows it.
      - alert: OkaffStateGap
        expr: |
          increase(okaff_state_gaps_total[1h]) > 0
          or (okaff_state_gaps_total > 0 and time() - process_start_time_seconds < 3600)
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} could not rebuild a partition and is learning it afresh."
          runbook: docs/operations.md#okaffstategap

      - alert: OkaffRejects
        expr: |
          sum by (job, cause) (rate(okaff_rejects_total[5m]))
          > on (job) group_left ()
          0.01 * sum by (job) (rate(okaff_readings_total[5m]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over one message for each 100 readings is rejected as {{ $labels.cause }}.
          runbook: docs/operations.md#okaffrejects

      - alert: OkaffSilentStreams
        expr: sum by (job) (okaff_streams{status="silent"}) > 0.1 * sum by (job) (okaff_streams)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over a tenth of the streams have stopped sending.
          runbook: docs/operations.md#okaffsilentstreams

      - alert: OkaffAlarmStorm
        expr: |
          sum by (job) (increase(okaff_alarms_total[10m]))
          > clamp_min(0.1 * sum by (job) (okaff_streams), 20)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Ten minutes brought more than one alarm for every ten streams.
          runbook: docs/operations.md#okaffalarmstorm

      - alert: OkaffAlertsUnsent
        expr: okaff_alertmanager_unsent_alerts > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot send alerts to {{ $labels.alertmanager }}."
          runbook: docs/operations.md#okaffalertsunsent

      - alert: OkaffAlertmanagerDown
        expr: up{job="okaff-alertmanager"} == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: Alertmanager at {{ $labels.instance }} does not answer, so it pages nobody.
          runbook: docs/operations.md#okaffalertmanagerdown

      # The wait is longer than the range, so one failure that the next try mends raises nothing.
      - alert: OkaffNotificationsFailing
        expr: |
          sum by (job, instance, integration) (
            increase(alertmanager_notifications_failed_total{job="okaff-alertmanager"}[5m])
          ) > 0
        for: 6m
        labels:
          severity: critical
        annotations:
          summary: Alertmanager cannot notify {{ $labels.integration }}, so alerts are not arriving.
          runbook: docs/operations.md#okaffnotificationsfailing

      # The same as a warning, which goes to the other receiver: the pager may be the one that fails.
      - alert: OkaffNotificationsFailing
        expr: |
          sum by (job, instance, integration) (
            increase(alertmanager_notifications_failed_total{job="okaff-alertmanager"}[5m])
          ) > 0
        for: 6m
        labels:
          severity: warning
        annotations:
          summary: Alertmanager cannot notify {{ $labels.integration }}, so alerts are not arriving.
          runbook: docs/operations.md#okaffnotificationsfailing

      - alert: OkaffReloadRefused
        expr: okaff_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused its new settings, and runs on the old ones."
          runbook: docs/operations.md#okaffreloadrefused
