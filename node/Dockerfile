# Build from the project's root: docker build -f node/Dockerfile -t dnspe-node .
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

RUN python -m pip install --no-cache-dir "numpy>=2.0" "pyzmq>=26" "msgpack>=1.0.5"

COPY dnspe /app/dnspe
COPY node/dnspe_node /app/dnspe_node
# A new volume takes its owner and mode from whichever container mounts it first, so both images agree on /run/dnspe.
RUN python -m compileall -q /app && chmod -R a+rX /app \
    && install -d -o 10001 -g 10001 /state && install -d -g 10001 -m 2770 /run/dnspe

ENV PYTHONPATH=/app
USER 10001:10001
ENTRYPOINT ["python", "-m", "dnspe_node"]
