# Kafka, S3, NATS and the three workers on one machine, for trying Cairn out.
# Nothing here is secured, so ports are published on loopback only.
# docs/operations.md has the commands.

x-worker: &worker
  build: .
  restart: unless-stopped
  stop_grace_period: 30s
  environment:
    CAIRN_KAFKA: kafka:19092
    CAIRN_NATS: nats://nats:4222
    CAIRN_STORE: s3://cairn/store
    CAIRN_S3_ENDPOINT: http://s3:7070
    CAIRN_HTTP: ":9100"
    AWS_ACCESS_KEY_ID: cairn
    AWS_SECRET_ACCESS_KEY: cairn-local-only
    AWS_REGION: us-east-1
  depends_on:
    kafka: {condition: service_healthy}
    s3: {condition: service_healthy}
    nats: {condition: service_healthy}
  healthcheck:
    test: [CMD, wget, -qO-, "http://127.0.0.1:9100/readyz"]
    interval: 5s
    retries: 12
    start_period: 1m

services:
  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      retries: 12
      start_period: 30s

  s3:
    image: versity/versitygw:v1.8.0
    restart: unless-stopped
    ports: ["127.0.0.1:7070:7070"]
    # Each directory in /data is a bucket, so this mount also makes the bucket.
    # It must be a named volume: versitygw needs extended attributes.
    volumes: ["s3:/data/cairn"]
    environment:
      ROOT_ACCESS_KEY: cairn
      ROOT_SECRET_KEY: cairn-local-only
      VGW_BACKEND: posix
      VGW_BACKEND_ARG: /data
      VGW_HEALTH: /health
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:7070/health"]
      interval: 5s
      retries: 12

  nats:
    image: nats:2.15.3-alpine
    restart: unless-stopped
    command: [nats-server, --http_port, "8222"]
    ports: ["127.0.0.1:4222:4222"]
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:8222/healthz"]
      interval: 5s
      retries: 12

  ingest:
    <<: *worker
    command: [ingest]

  builder:
    <<: *worker
    command: [builder]

  query:
    <<: *worker
    command: [query]
    volumes: ["query-cache:/var/cache/cairn"]

volumes:
  kafka:
  s3:
  query-cache:
