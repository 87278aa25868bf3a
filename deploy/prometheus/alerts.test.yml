# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a worker that stays away, but not one that restarts
    interval: 1m
    input_series:
      - series: up{job="okaff",instance="a"}
        values: 1 0x10
      - series: up{job="okaff",instance="b"}
        values: 1 1 1 0 0 1x5
    alert_rule_test:
      - {alertname: OkaffWorkerDown, eval_time: 3m, exp_alerts: []}
      - alertname: OkaffWorkerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, instance: a}
            exp_annotations:
              summary: a does not answer scrapes.
              runbook: docs/operations.md#okaffworkerdown

  - name: the last ready worker goes
    interval: 1m
    input_series:
      - series: okaff_ready{job="okaff",instance="a"}
        values: 0x30
      - series: okaff_ready{job="okaff",instance="b"}
        values: 1x9 stale
    alert_rule_test:
      - {alertname: OkaffNoWorkerReady, eval_time: 14m, exp_alerts: []}
      - alertname: OkaffNoWorkerReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff}
            exp_annotations:
              summary: No worker is ready, so sensors may be going unwatched.
              runbook: docs/operations.md#okaffnoworkerready

  - name: a worker that stays unready, but not one with a refused commit
    interval: 1m
    input_series:
      - series: okaff_ready{job="okaff",instance="a"}
        values: 0x20
      - series: okaff_ready{job="okaff",instance="b"}
        values: 1x9 0 1x9
    alert_rule_test:
      - {alertname: OkaffWorkerNotReady, eval_time: 9m, exp_alerts: []}
      - alertname: OkaffWorkerNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff, instance: a}
            exp_annotations:
              summary: a is not ready; its /readyz says why.
              runbook: docs/operations.md#okaffworkernotready

  - name: a partition with no owner, though another is shown twice, but not one that moves
    interval: 1m
    input_series:
      - series: okaff_input_partitions{job="okaff",instance="a"}
        values: 3x30
      - series: okaff_input_partitions{job="okaff",instance="b"}
        values: 3x30
      - series: okaff_partition_lag_records{job="okaff",instance="a",topic="x",partition="0"}
        values: 0x30
      - series: okaff_partition_lag_records{job="okaff",instance="b",topic="x",partition="0"}
        values: 0x30
      - series: okaff_partition_lag_records{job="okaff",instance="b",topic="y",partition="0"}
        values: 0x30
      - series: okaff_partition_lag_records{job="okaff",instance="b",topic="y",partition="1"}
        values: 0 stale _x3 0x4 stale
    alert_rule_test:
      - {alertname: OkaffPartitionsUnwatched, eval_time: 19m, exp_alerts: []}
      - alertname: OkaffPartitionsUnwatched
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff}
            exp_annotations:
              summary: No worker is watching 1 of the input's partitions.
              runbook: docs/operations.md#okaffpartitionsunwatched

  - name: a paused partition beside one that is read
    interval: 1m
    input_series:
      - series: okaff_input_partitions{job="okaff",instance="a"}
        values: 2x30
      - series: okaff_partition_lag_records{job="okaff",instance="a",partition="0"}
        values: 0x30
      - series: okaff_partition_lag_records{job="okaff",instance="a",partition="1"}
        values: 0x30
      - series: okaff_partition_paused{job="okaff",instance="a",partition="0"}
        values: 0x30
      - series: okaff_partition_paused{job="okaff",instance="a",partition="1"}
        values: 1x30
    alert_rule_test:
      - alertname: OkaffPartitionsUnwatched
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff}
            exp_annotations:
              summary: No worker is watching 1 of the input's partitions.
              runbook: docs/operations.md#okaffpartitionsunwatched

  - name: ready workers that have no partition at all
    interval: 1m
    input_series:
      - series: okaff_input_partitions{job="okaff",instance="a"}
        values: 6x30
    alert_rule_test:
      - alertname: OkaffPartitionsUnwatched
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff}
            exp_annotations:
              summary: No worker is watching 6 of the input's partitions.
              runbook: docs/operations.md#okaffpartitionsunwatched

  - name: a stuck partition that moves, but not a busy one or one with old timestamps
    interval: 1m
    input_series:
      - series: okaff_partition_read_timestamp_seconds{job="okaff",instance="a",partition="0"}
        values: 0x7 stale
      - series: okaff_partition_lag_records{job="okaff",instance="a",partition="0"}
        values: 5x7 stale
      - series: okaff_partition_read_timestamp_seconds{job="okaff",instance="b",partition="0"}
        values: _x8 0x20
      - series: okaff_partition_lag_records{job="okaff",instance="b",partition="0"}
        values: _x8 5x20
      - series: okaff_partition_read_timestamp_seconds{job="okaff",instance="a",partition="1"}
        values: 0+60x30
      - series: okaff_partition_lag_records{job="okaff",instance="a",partition="1"}
        values: 90000x30
      - series: okaff_partition_read_timestamp_seconds{job="okaff",instance="a",partition="2"}
        values: 0x30
      - series: okaff_partition_lag_records{job="okaff",instance="a",partition="2"}
        values: 0x30
    alert_rule_test:
      - {alertname: OkaffLagging, eval_time: 12m, exp_alerts: []}
      - alertname: OkaffLagging
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff, partition: "0"}
            exp_annotations:
              summary: Partition 0 is over two minutes behind, so alarms are late.
              runbook: docs/operations.md#okafflagging

  - name: a partition that is not saved, but not an idle or a healthy one
    interval: 1m
    input_series:
      - series: okaff_partition_checkpoint_timestamp_seconds{job="okaff",instance="a",partition="0"}
        values: 0x30
      - series: okaff_partition_unsaved_records{job="okaff",instance="a",partition="0"}
        values: 1+100x30
      - series: okaff_partition_checkpoint_timestamp_seconds{job="okaff",instance="a",partition="1"}
        values: 0x30
      - series: okaff_partition_unsaved_records{job="okaff",instance="a",partition="1"}
        values: 0x30
      - series: okaff_partition_checkpoint_timestamp_seconds{job="okaff",instance="a",partition="2"}
        values: 0+60x30
      - series: okaff_partition_unsaved_records{job="okaff",instance="a",partition="2"}
        values: 100x30
    alert_rule_test:
      - {alertname: OkaffCheckpointStale, eval_time: 20m, exp_alerts: []}
      - alertname: OkaffCheckpointStale
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, instance: a, partition: "0"}
            exp_annotations:
              summary: a is not saving partition 0.
              runbook: docs/operations.md#okaffcheckpointstale

  - name: a gap before the first scrape, for an hour
    interval: 1m
    input_series:
      - series: okaff_state_gaps_total{job="okaff",instance="a"}
        values: 1x70
      - series: process_start_time_seconds{job="okaff",instance="a"}
        values: 0x70
      - series: okaff_state_gaps_total{job="okaff",instance="b"}
        values: 0x70
      - series: process_start_time_seconds{job="okaff",instance="b"}
        values: 0x70
    alert_rule_test:
      - {alertname: OkaffStateGap, eval_time: 65m, exp_alerts: []}
      - alertname: OkaffStateGap
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, instance: a}
            exp_annotations:
              summary: a could not rebuild a partition and is learning it afresh.
              runbook: docs/operations.md#okaffstategap

  - name: a gap in an old worker
    interval: 1m
    input_series:
      - series: okaff_state_gaps_total{job="okaff",instance="a"}
        values: 0x69 1x10
      - series: process_start_time_seconds{job="okaff",instance="a"}
        values: 0x80
    alert_rule_test:
      - {alertname: OkaffStateGap, eval_time: 69m, exp_alerts: []}
      - alertname: OkaffStateGap
        eval_time: 72m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, instance: a}
            exp_annotations:
              summary: a could not rebuild a partition and is learning it afresh.
              runbook: docs/operations.md#okaffstategap

  - name: a common cause of rejects, but not a rare one
    interval: 1m
    input_series:
      - series: okaff_readings_total{job="okaff",instance="a"}
        values: 0+1000x30
      - series: okaff_rejects_total{job="okaff",instance="a",cause="too_many_streams"}
        values: 0+20x30
      - series: okaff_rejects_total{job="okaff",instance="a",cause="too_large"}
        values: 0+5x30
    alert_rule_test:
      - {alertname: OkaffRejects, eval_time: 10m, exp_alerts: []}
      - alertname: OkaffRejects
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, cause: too_many_streams}
            exp_annotations:
              summary: Over one message for each 100 readings is rejected as too_many_streams.
              runbook: docs/operations.md#okaffrejects

  - name: nothing but rejects
    interval: 1m
    input_series:
      - series: okaff_readings_total{job="okaff",instance="a"}
        values: 0x30
      - series: okaff_rejects_total{job="okaff",instance="a",cause="too_many_streams"}
        values: 0+1x30
      - series: okaff_rejects_total{job="okaff",instance="a",cause="too_large"}
        values: 0x30
    alert_rule_test:
      - {alertname: OkaffRejects, eval_time: 10m, exp_alerts: []}
      - alertname: OkaffRejects
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, cause: too_many_streams}
            exp_annotations:
              summary: Over one message for each 100 readings is rejected as too_many_streams.
              runbook: docs/operations.md#okaffrejects

  - name: a fifth of the fleet falls silent, but not a twentieth
    interval: 1m
    input_series:
      - series: okaff_streams{job="okaff",instance="a",status="silent"}
        values: 5x19 20x20
      - series: okaff_streams{job="okaff",instance="a",status="monitoring"}
        values: 95x19 80x20
    alert_rule_test:
      - {alertname: OkaffSilentStreams, eval_time: 34m, exp_alerts: []}
      - alertname: OkaffSilentStreams
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff}
            exp_annotations:
              summary: Over a tenth of the streams have stopped sending.
              runbook: docs/operations.md#okaffsilentstreams

  - name: a storm, but not the usual alarms of a large fleet
    interval: 1m
    input_series:
      - series: okaff_streams{job="okaff",instance="a",status="monitoring"}
        values: 10000x50
      - series: okaff_alarms_total{job="okaff",instance="a",kind="level_up"}
        values: 0+50x20 1500+500x20
    alert_rule_test:
      - {alertname: OkaffAlarmStorm, eval_time: 20m, exp_alerts: []}
      - alertname: OkaffAlarmStorm
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff}
            exp_annotations:
              summary: Ten minutes brought more than one alarm for every ten streams.
              runbook: docs/operations.md#okaffalarmstorm

  - name: a few alarms in a small fleet
    interval: 1m
    input_series:
      - series: okaff_streams{job="okaff",instance="a",status="monitoring"}
        values: 5x30
      - series: okaff_alarms_total{job="okaff",instance="a",kind="level_up"}
        values: 0+1x30
    alert_rule_test:
      - {alertname: OkaffAlarmStorm, eval_time: 25m, exp_alerts: []}

  - name: an Alertmanager that stays away, but not one that restarts
    interval: 1m
    input_series:
      - series: okaff_alertmanager_unsent_alerts{job="okaff",instance="a",alertmanager="http://am"}
        values: 0 4 4 0x7 3x10
    alert_rule_test:
      - {alertname: OkaffAlertsUnsent, eval_time: 8m, exp_alerts: []}
      - alertname: OkaffAlertsUnsent
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff, instance: a, alertmanager: "http://am"}
            exp_annotations:
              summary: a cannot send alerts to http://am.
              runbook: docs/operations.md#okaffalertsunsent

  - name: a bad settings file that is left in place
    interval: 1m
    input_series:
      - series: okaff_last_reload_successful{job="okaff",instance="a"}
        values: 1 0 0 1x7 0x10
    alert_rule_test:
      - {alertname: OkaffReloadRefused, eval_time: 8m, exp_alerts: []}
      - alertname: OkaffReloadRefused
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: okaff, instance: a}
            exp_annotations:
              summary: a refused its new settings, and runs on the old ones.
              runbook: docs/operations.md#okaffreloadrefused

  - name: an Alertmanager that stays away, but not one that restarts
    interval: 1m
    input_series:
      - series: up{job="okaff-alertmanager",instance="a"}
        values: 1 0x10
      - series: up{job="okaff-alertmanager",instance="b"}
        values: 1 1 1 0 0 1x5
    alert_rule_test:
      - {alertname: OkaffAlertmanagerDown, eval_time: 3m, exp_alerts: []}
      - {alertname: OkaffWorkerDown, eval_time: 4m, exp_alerts: []}
      - alertname: OkaffAlertmanagerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff-alertmanager, instance: a}
            exp_annotations:
              summary: Alertmanager at a does not answer, so it pages nobody.
              runbook: docs/operations.md#okaffalertmanagerdown

  - name: a receiver that keeps failing, but not one that failed once
    interval: 1m
    input_series:
      - series: alertmanager_notifications_failed_total{job="okaff-alertmanager",instance="a",integration="pagerduty",reason="other"}
        values: 0+1x10 10x10
      - series: alertmanager_notifications_failed_total{job="okaff-alertmanager",instance="a",integration="slack",reason="serverError"}
        values: 0 1x20
    alert_rule_test:
      - {alertname: OkaffNotificationsFailing, eval_time: 6m, exp_alerts: []}
      - alertname: OkaffNotificationsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: okaff-alertmanager, instance: a, integration: pagerduty}
            exp_annotations: &failing
              summary: Alertmanager cannot notify pagerduty, so alerts are not arriving.
              runbook: docs/operations.md#okaffnotificationsfailing
          - exp_labels: {severity: warning, job: okaff-alertmanager, instance: a, integration: pagerduty}
            exp_annotations: *failing
      - {alertname: OkaffNotificationsFailing, eval_time: 16m, exp_alerts: []}
