# A live network of three simulated radios, with its page at http://127.0.0.1:8050. In a clone of dnspe:
#     docker compose -f examples/live-compose.yml up
# Try `stop site2`, `pause site1` or `restart coordinator` in place of `up`, and watch the page.
x-sensor: &sensor
  build:
    context: ..
    dockerfile: node/Dockerfile
    args: ['BASE_IMAGE=${DNSPE_BASE_IMAGE:-python:3.12-slim}']
  init: true
  restart: unless-stopped
  # The node takes the shell's place, so that it gets Docker's signals.
  entrypoint:
    - bash
    - -c
    - >-
      exec python -m dnspe_node --join-file /run/dnspe/token --name $$0 --state /state/$$0 --sweeps -
      < <(python /radio.py --radio $$0)
  volumes: ['token:/run/dnspe:ro', 'spools:/state', './make_sweeps.py:/radio.py:ro']

services:
  coordinator:
    build:
      context: ..
      dockerfile: coordinator/Dockerfile
      args: ['BASE_IMAGE=${DNSPE_BASE_IMAGE:-python:3.12-slim}']
    restart: unless-stopped
    command: >-
      coordinator --live --nodes 3 --host coordinator --state /state --token-file /run/dnspe/token --in-stack --keep 7d
      --figures none --web --web-host 0.0.0.0 --web-url http://127.0.0.1:${DNSPE_WEB_PORT:-8050}/
    ports: ['127.0.0.1:${DNSPE_WEB_PORT:-8050}:8050']
    volumes: ['token:/run/dnspe', 'archive:/state']
  site1:
    <<: *sensor
    command: [site1]
  site2:
    <<: *sensor
    command: [site2]
  site3:
    <<: *sensor
    command: [site3]

volumes:
  token: {}
  archive: {}
  spools: {}
