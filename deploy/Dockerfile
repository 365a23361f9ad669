# Build from the repository's root: docker build -f deploy/Dockerfile -t hushsum:3.0.0 .
# The image holds the program alone. Keys, data and the study are mounted when it runs.
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY hushsum hushsum
COPY deploy/hushsum_deploy deploy/hushsum_deploy
COPY agent/hushsum_agent agent/hushsum_agent
COPY coordinator/hushsum_coordinator coordinator/hushsum_coordinator
COPY keydist/hushsum_keydist keydist/hushsum_keydist
COPY core/hushsum_core core/hushsum_core
RUN python -m venv /opt/hushsum && /opt/hushsum/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/hushsum /opt/hushsum
RUN useradd --uid 10001 --user-group --no-create-home hushsum && install -d -o hushsum -g hushsum /result
ENV PATH=/opt/hushsum/bin:$PATH HOME=/tmp
USER 10001:10001
WORKDIR /result
ENTRYPOINT ["hushsum"]
CMD ["--help"]
