# A whole cluster on one machine. Put SHIFTBOSS_API_KEY, POSTGRES_PASSWORD and your providers' keys in deploy/.env, then:
#   docker compose --file deploy/compose.yaml up --detach --build
name: shiftboss

x-environment: &environment
  SHIFTBOSS_API_KEY: ${SHIFTBOSS_API_KEY:?Set it in deploy/.env}
  SHIFTBOSS_SANDBOX: ${SHIFTBOSS_SANDBOX:-bubblewrap}
  STORE_URL: postgresql://shiftboss:${POSTGRES_PASSWORD:?Set it in deploy/.env}@postgres:5432/shiftboss
  ENGINE_ADDRESS: temporal:7233
  ENGINE_UI: http://127.0.0.1:8233
  INTERNAL_URL: http://api:8080

x-shiftboss: &shiftboss
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  env_file: [{ path: .env, required: false }]
  cap_drop: [ALL]
  devices: [/dev/net/tun]  # for each task's own network
  # Bubblewrap makes namespaces and mounts a /proc, which Docker's defaults forbid.
  # With SHIFTBOSS_SANDBOX=none, keep only the first.
  security_opt: [no-new-privileges=true, seccomp=unconfined, apparmor=unconfined, systempaths=unconfined]

x-worker: &worker
  <<: *shiftboss
  # Agents end with their container, so a stop drains the worker first.
  command: [sh, -c, "trap 'exec shiftboss worker --drain' TERM; shiftboss worker & wait $$!"]
  stop_grace_period: 1h
  healthcheck:
    test: [CMD, sh, -c, 'find "$$SHIFTBOSS_WORK/lock" -mmin -1 | grep -q .']
    start_period: 1m
  depends_on:
    api: { condition: service_healthy } # so the API stops last, and serves the agents of a drain

services:
  api:
    <<: *shiftboss
    environment: *environment
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./config.toml:/etc/shiftboss/config.toml:ro
      - data:/var/lib/shiftboss/data
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/ready?only=store"]
      interval: 5s
      start_period: 1m
    depends_on:
      postgres: { condition: service_healthy }
      temporal-namespace: { condition: service_completed_successfully }

  # Two services, not two replicas: each worker needs a name and a folder that last.
  worker-1:
    <<: *worker
    environment:
      <<: *environment
      SHIFTBOSS_WORKER_NAME: worker-1
      SHIFTBOSS_WORK: /var/lib/shiftboss/worker
    volumes:
      - ./config.toml:/etc/shiftboss/config.toml:ro
      - data:/var/lib/shiftboss/data
      - worker-1:/var/lib/shiftboss/worker

  worker-2:
    <<: *worker
    environment:
      <<: *environment
      SHIFTBOSS_WORKER_NAME: worker-2
      SHIFTBOSS_WORK: /var/lib/shiftboss/worker
    volumes:
      - ./config.toml:/etc/shiftboss/config.toml:ro
      - data:/var/lib/shiftboss/data
      - worker-2:/var/lib/shiftboss/worker

  postgres:
    image: postgres:18
    restart: unless-stopped
    command: [postgres, -c, max_connections=300] # Temporal's pools alone can pass the default of 100
    environment:
      POSTGRES_USER: shiftboss # and a database of that name, which is the store
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      # Over TCP, because the image's first start runs a passing server on the socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, shiftboss]
      interval: 5s
      start_period: 1m

  # Makes or upgrades Temporal's two databases, and is safe to repeat. Keep its version equal to the server's.
  temporal-schema:
    image: &admin-tools temporalio/admin-tools:1.31.2
    environment:
      SQL_PLUGIN: postgres12
      SQL_HOST: postgres
      SQL_PORT: "5432"
      SQL_USER: shiftboss
      SQL_PASSWORD: ${POSTGRES_PASSWORD}
    command:
      - sh
      - -ec
      - |
        migrate() {
          temporal-sql-tool --db "$$1" create
          temporal-sql-tool --db "$$1" setup-schema -v 0.0
          temporal-sql-tool --db "$$1" update-schema -d "/etc/temporal/schema/postgresql/v12/$$2/versioned"
        }
        migrate temporal temporal
        migrate temporal_visibility visibility
    depends_on:
      postgres: { condition: service_healthy }

  temporal:
    image: temporalio/server:1.31.2
    restart: unless-stopped
    environment:
      DB: postgres12
      POSTGRES_SEEDS: postgres
      DB_PORT: "5432"
      POSTGRES_USER: shiftboss
      POSTGRES_PWD: ${POSTGRES_PASSWORD}
      BIND_ON_IP: 0.0.0.0
      DYNAMIC_CONFIG_FILE_PATH: /etc/temporal/dynamic.yaml
    volumes: ["./temporal.yaml:/etc/temporal/dynamic.yaml:ro"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7233"]
      interval: 5s
      start_period: 1m
    depends_on:
      temporal-schema: { condition: service_completed_successfully }

  temporal-namespace:
    image: *admin-tools
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    command:
      - sh
      - -c
      - |
        # The server's port opens before it can answer.
        for _ in $$(seq 30); do
          temporal operator namespace describe --namespace shiftboss && exit
          temporal operator namespace create --namespace shiftboss --retention 7d && exit
          sleep 2
        done
        exit 1
    depends_on:
      temporal: { condition: service_healthy }

  temporal-ui:
    image: temporalio/ui:2.56.0
    restart: unless-stopped
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      TEMPORAL_DEFAULT_NAMESPACE: shiftboss
      TEMPORAL_NOTIFY_ON_NEW_VERSION: "false"
      TEMPORAL_DISABLE_NEWS_FETCH: "true"
    ports: ["127.0.0.1:8233:8080"] # it asks for no key
    depends_on:
      temporal: { condition: service_healthy }

volumes:
  data:
  worker-1:
  worker-2:
  postgres:
