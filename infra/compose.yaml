# MLflow and Optuna on one PostgreSQL, both on loopback. With a password of letters and digits:
#   POSTGRES_PASSWORD=... docker compose --file infra/compose.yaml up --detach
#   export MLFLOW_TRACKING_URI=http://127.0.0.1:5000 PGPASSWORD=...
#   export OPTUNA_STORAGE=postgresql+psycopg://dist_train@127.0.0.1:5432/optuna
# MLflow's server has no login, so reach it from other machines through a tunnel or a proxy.
services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: dist_train
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    configs:
      - source: databases
        target: /docker-entrypoint-initdb.d/databases.sql
    volumes:
      - postgres:/var/lib/postgresql/data
    ports:
      - 127.0.0.1:5432:5432
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=dist_train]
      interval: 5s
    restart: unless-stopped

  mlflow:
    build:
      context: ..
      dockerfile: infra/Dockerfile
    command:
      - mlflow
      - server
      - --backend-store-uri=postgresql+psycopg://dist_train@postgres/mlflow
      - --artifacts-destination=/artifacts
      - --host=0.0.0.0
      - --port=5000
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    volumes:
      - artifacts:/artifacts
    ports:
      - 127.0.0.1:5000:5000
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped

configs:
  databases:
    # Each keeps its schema's version in a table of the same name, so they cannot share a database.
    content: |
      CREATE DATABASE mlflow;
      CREATE DATABASE optuna;

volumes:
  artifacts:
  postgres:
