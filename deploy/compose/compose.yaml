# A stack for trying stream-ranker, with no authentication and every port on loopback:
#   docker compose -f deploy/compose/compose.yaml up --build
name: stream-ranker

x-stream-ranker: &stream-ranker
  build: ../..
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  environment:
    STREAM_RANKER_BOOTSTRAP_SERVERS: kafka:19092
    STREAM_RANKER_DEPTH: "10"
    STREAM_RANKER_PROVIDER_FAIRNESS: meritocratic
    STREAM_RANKER_REPLY_TOPICS: replies,replies-*
    STREAM_RANKER_RECORD_DETAILS: "true"

x-worker: &worker
  <<: *stream-ranker
  command: [run]
  stop_grace_period: 45s
  depends_on:
    kafka: {condition: service_healthy}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
    interval: 5s
    start_period: 3m

services:
  kafka:
    image: apache/kafka:4.3.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,STACK://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,STACK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,STACK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      # The workers create the topics, with the partition count they need.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # The traffic never ends, so keep the disk from filling.
      KAFKA_LOG_RETENTION_HOURS: "2"
      KAFKA_LOG_ROLL_HOURS: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 30s
      start_period: 2m

  # The host name is a worker's instance id.
  worker-0:
    <<: *worker
    hostname: worker-0
  worker-1:
    <<: *worker
    hostname: worker-1

  gateway:
    <<: *stream-ranker
    command: [serve, --host, 0.0.0.0, --no-auth]
    ports: ["127.0.0.1:8080:8080"]
    stop_grace_period: 30s
    depends_on:
      worker-0: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]
      interval: 5s

  traffic:
    <<: *stream-ranker
    # It calls through the client, and creates the reply topic. Its visitors are simulated.
    command:
      [traffic, --rate, "200", --candidates, "0.3", --holdout, "0.05", --reply-topic, replies, --visitors]
    depends_on:
      worker-0: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../chart/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/stream-ranker.json
    volumes:
      - ./grafana-datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/stream-ranker.yaml:ro
      - ../chart/files/dashboard.json:/etc/dashboards/stream-ranker.json:ro
