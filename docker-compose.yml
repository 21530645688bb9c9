# Redis with AOF, the app of examples/express-report, and two nodes: `docker compose up`, then http://127.0.0.1:3000.
x-environment: &environment
  JR_STORAGE: redis://redis:6379/0
  # The distributor listens beyond loopback, so it needs a secret. Set your own anywhere but on your desk.
  JR_SECRET: ${JR_SECRET:-only-for-this-example}

x-service: &service
  build:
    context: .
    dockerfile: examples/express-report/Dockerfile
  init: true
  restart: unless-stopped
  # Longer than shutdownTimeout, 25 s, so that a node can finish or hand back its jobs.
  stop_grace_period: 30s
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7-alpine
    command: redis-server --appendonly yes --maxmemory-policy noeviction
    restart: unless-stopped
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30

  app:
    <<: *service
    environment:
      <<: *environment
      JR_HOST: 0.0.0.0
      BIND: 0.0.0.0
    ports:
      - 127.0.0.1:3000:3000

  worker_1:
    <<: *service
    command: node /app/dist/cli/jr-node.js --name worker_1 --distributor app:7411
    environment: *environment

  worker_2:
    <<: *service
    command: node /app/dist/cli/jr-node.js --name worker_2 --distributor app:7411
    environment: *environment

volumes:
  redis:
