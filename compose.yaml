# API replicas and Celery workers on PostgreSQL and Redis. docs/reference/operations.md says how to run it.
name: opfd

x-opfd: &opfd
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  restart: unless-stopped
  stop_grace_period: 30s # longer than OPFD_DRAIN_S
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

x-shared-settings: &shared-settings
  OPFD_DATABASE_URL: postgresql://opfd:${POSTGRES_PASSWORD:?choose a password of letters and digits}@postgres/opfd
  OPFD_BROKER_URL: redis://redis:6379/0
  OPFD_WORKERS: ${OPFD_WORKERS:-2}

services:
  api:
    <<: *opfd
    command: [serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      <<: *shared-settings
      OPFD_API_KEYS: ${OPFD_API_KEYS:?choose at least one API key}
    ports: ["127.0.0.1:8000-8001:8000"] # a port for each replica; put your TLS proxy in front of them
    deploy: { replicas: 2 }

  worker:
    <<: *opfd
    command: [worker]
    environment: *shared-settings
    healthcheck: { disable: true } # the image's check asks the API, which a worker does not run
    deploy: { replicas: 2 }

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: opfd
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password of letters and digits}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, opfd]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""] # jobs are kept in PostgreSQL; Redis only announces them
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 30

volumes:
  postgres:
