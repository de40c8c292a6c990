# A whole system on one machine, fed by a simulated outbreak: docker compose up --build
# The dashboard is then at http://127.0.0.1:3000. Only the console asks for a password, so every port is on loopback.

x-image: &image
  build: {context: ., dockerfile: deploy/Dockerfile}
  volumes: ["data:/data"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-bridge: &bridge
  <<: *image
  profiles: [bluesky]
  volumes: ["bluesky:/data", "${CATALOGUE_FOLDER:-./out}:/catalogue:ro"]

x-bridge-options: &bridge-options
  PREBUNK_DATABASE: /data/bridge.db
  PREBUNK_CATALOGUE: /catalogue/${CATALOGUE_FILE:-reviews.json}
  PREBUNK_BOOTSTRAP_SERVERS: kafka:19092
  PREBUNK_INPUT_TOPIC: bluesky-events
  PREBUNK_OUTPUT_TOPIC: bluesky-prebunks

x-ready: &ready
  test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9788/readyz')"]
  interval: 5s
  timeout: 5s
  retries: 24

services:
  kafka:
    image: apache/kafka:4.3.1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      # With the default of 3 copies, one broker could serve neither groups nor transactions.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      retries: 12
    restart: unless-stopped

  simulate:
    <<: *image
    # It also makes the console's token, once.
    command:
      - sh
      - -c
      - >-
        prebunk-replay simulate --scenario steady --seed 1 --out /data && umask 077 &&
        { test -s /data/admin-token || python -c 'import secrets; print(secrets.token_hex(16))' > /data/admin-token; }

  # One process for each shard. Each gets a free port for its console: see `docker compose ps`.
  scheduler:
    <<: *image
    command: prebunk-scheduler run
    deploy: {replicas: 2}
    ports: ["127.0.0.1::9788"]
    environment:
      PREBUNK_GRAPH: /data/graph.csv
      PREBUNK_ADMIN: "true"
      PREBUNK_ADMIN_TOKEN_FILE: /data/admin-token
      PREBUNK_BOOTSTRAP_SERVERS: kafka:19092
      PREBUNK_SHARDS: 2
      # The recording has a tick of 60 s, and is played 12 times as fast, so 30m stands for six hours.
      PREBUNK_TICK: 5s
      PREBUNK_LOAD_HALF_LIFE: 30m
      PREBUNK_STALE_AFTER: 30m
      PREBUNK_HORIZON: 3
      # Set both in your shell, and `prebunk-scheduler explain` works inside the container.
      PREBUNK_EXPLAIN: ${PREBUNK_EXPLAIN:-}
      PREBUNK_EXPLAIN_TOKEN: ${PREBUNK_EXPLAIN_TOKEN:-}
    healthcheck: *ready
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      kafka: {condition: service_healthy}
      simulate: {condition: service_completed_successfully}

  replay:
    <<: *image
    command: >-
      prebunk-replay publish --graph /data/graph.csv --events /data/events.jsonl
      --bootstrap-servers kafka:19092 --topic shares --now --speed 12
    depends_on:
      scheduler: {condition: service_healthy}

  # Raw posts from the topic `posts`, matched with a catalogue (docs/match.md): docker compose --profile match up
  match:
    <<: *image
    profiles: [match]
    command: prebunk-scheduler match
    # A folder is mounted, because a mounted file would not show its replacement.
    volumes: ["${CATALOGUE_FOLDER:-./out}:/catalogue:ro"]
    environment:
      PREBUNK_CATALOGUE: /catalogue/${CATALOGUE_FILE:-reviews.json}
      PREBUNK_BOOTSTRAP_SERVERS: kafka:19092
    healthcheck: *ready
    restart: unless-stopped
    depends_on:
      kafka: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/prebunk.json
    restart: unless-stopped
    depends_on: [prometheus]

  # The bridge to Bluesky, with a daemon and topics of its own. docs/bluesky.md says what to set in your shell:
  # docker compose --profile bluesky up --build bluesky-read bluesky-serve
  bluesky-setup:
    <<: *bridge
    command: prebunk-bluesky setup
    environment:
      <<: *bridge-options
      PREBUNK_ACCOUNT: ${PREBUNK_ACCOUNT:-}
      PREBUNK_APP_PASSWORD: ${PREBUNK_APP_PASSWORD:-}
      PREBUNK_PDS: ${PREBUNK_PDS:-}
      PREBUNK_SERVICE_DID: ${PREBUNK_SERVICE_DID:-}
      PREBUNK_LANGUAGE: ${PREBUNK_LANGUAGE:-}

  # Posting can take days, and fails if one post is refused. So `read` and `serve` do not wait for it to end:
  # they exit, and are restarted, until it has stored the feed's address.
  bluesky-read:
    <<: *bridge
    command: prebunk-bluesky read
    environment:
      <<: *bridge-options
      PREBUNK_RELAY: ${PREBUNK_RELAY:-}
    healthcheck: *ready
    restart: unless-stopped
    depends_on:
      bluesky-setup: {condition: service_started}
      bluesky-scheduler: {condition: service_healthy}

  bluesky-scheduler:
    <<: *image
    profiles: [bluesky]
    command: prebunk-scheduler run
    volumes: []
    environment:
      # An empty list: only a like guards anyone.
      PREBUNK_USERS: /dev/null
      PREBUNK_BOOTSTRAP_SERVERS: kafka:19092
      PREBUNK_INPUT_TOPIC: bluesky-events
      PREBUNK_OUTPUT_TOPIC: bluesky-prebunks
      PREBUNK_GROUP: bluesky
      PREBUNK_LOAD_HALF_LIFE: 6h
      PREBUNK_STALE_AFTER: 6h
    healthcheck: *ready
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      kafka: {condition: service_healthy}

  # Put a proxy with TLS in front of this port.
  bluesky-serve:
    <<: *bridge
    command: prebunk-bluesky serve
    ports: ["127.0.0.1:9791:9791"]
    environment:
      <<: *bridge-options
      PREBUNK_LISTEN: 0.0.0.0:9791
    healthcheck: *ready
    restart: unless-stopped
    depends_on:
      bluesky-setup: {condition: service_started}
      kafka: {condition: service_healthy}

volumes:
  bluesky:
  data:
  kafka:
