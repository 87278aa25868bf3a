# A trial on one machine: `docker compose up`, then on 127.0.0.1 the page (8000), Grafana (3000) and
# Alertmanager (9093).
# Nothing here has a password, which is why every port is on loopback.
name: okaff

x-okaff: &okaff
  build: .
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  depends_on:
    kafka:
      condition: service_healthy

x-worker: &worker
  <<: *okaff
  stop_grace_period: 60s
  volumes: [state:/var/lib/okaff]

x-worker-settings: &worker-settings
  OKAFF_BOOTSTRAP_SERVERS: kafka:19092
  # Inside a container a worker must listen on every interface, and this trial has no token.
  OKAFF_HTTP_OPEN: "true"
  OKAFF_TRUSTED_PEERS: worker-1,worker-2
  OKAFF_ALERTMANAGER_URL: http://alertmanager:9093
  OKAFF_ID_LABELS: "{site}/*"

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: [kafka:/var/lib/kafka/data]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LISTENERS: HOST://:9092,CONTAINERS://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,CONTAINERS://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,CONTAINERS:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: 24
      # The defaults want three brokers, and without these no transaction can begin.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:8000:8000"]
    environment:
      <<: *worker-settings
      OKAFF_WORKER_ID: worker-1
      OKAFF_ADVERTISED_URL: http://worker-1:8000
      OKAFF_PAGE_URL: http://127.0.0.1:8000

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:8001:8000"]
    environment:
      <<: *worker-settings
      OKAFF_WORKER_ID: worker-2
      OKAFF_ADVERTISED_URL: http://worker-2:8000
      OKAFF_PAGE_URL: http://127.0.0.1:8001

  plant:
    <<: *okaff
    command: [simulate]
    environment:
      OKAFF_BOOTSTRAP_SERVERS: kafka:19092
    healthcheck:
      disable: true

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      # Its alerts would otherwise link to the container's host name.
      - --web.external-url=http://127.0.0.1:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      # A crash loses what was noted since the last save, by default up to 15 minutes.
      - --data.maintenance-interval=15s
      - --web.external-url=http://127.0.0.1:9093
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - ./deploy/alertmanager-secrets:/etc/alertmanager-secrets:ro
      - alertmanager:/alertmanager

  grafana:
    image: grafana/grafana:12.2.1
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
    depends_on: [prometheus]

volumes:
  kafka:
  state:
  prometheus:
  alertmanager:
