# The image of a scheduler or a worker. From the root of the repository:
#   docker build --file cluster/Dockerfile --tag mlsa-dist:0.2.0 .
# PYTHON must be the minor version that runs `mlsa`, since models travel as bytecode.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md /src/
COPY mlsa_dist /src/mlsa_dist
COPY workflows /src/workflows
# The operator probes the dashboard, which needs bokeh.
RUN pip install --no-cache-dir /src bokeh && rm -r /src && useradd --create-home mlsa

USER mlsa
WORKDIR /home/mlsa
CMD ["dask", "worker"]
