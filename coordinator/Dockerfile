# Build from the project's root: docker build -f coordinator/Dockerfile -t dnspe-coordinator .
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

# The dependencies alone come first, so that a change in the code does not install them again.
COPY pyproject.toml /app/
RUN python -c "import tomllib; print(*tomllib.load(open('/app/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > /app/requirements.txt && python -m pip install --no-cache-dir -r /app/requirements.txt

COPY dnspe /app/dnspe
COPY coordinator/dnspe_coordinator /app/dnspe_coordinator
COPY examples /app/dnspe_coordinator/examples
# Under Compose it runs as the owner of the host's results folder, who can be anybody.
RUN python -m compileall -q /app && chmod -R a+rX /app \
    && install -d -o 10001 -g 10001 /work/results && install -d -g 10001 -m 770 /state \
    && install -d -g 10001 -m 2770 /run/dnspe

ENV PYTHONPATH=/app MPLCONFIGDIR=/tmp/matplotlib XDG_STATE_HOME=/state
WORKDIR /work
USER 10001:10001
ENTRYPOINT ["python", "-m", "dnspe_coordinator.container"]
CMD ["coordinator"]
