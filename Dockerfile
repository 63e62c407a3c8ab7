FROM python:3.11-slim-bookworm
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY agents /src/agents
COPY broker /src/broker
COPY gateway /src/gateway
COPY grid /src/grid
COPY importers /src/importers
COPY plant /src/plant
COPY evengrid /src/evengrid
RUN pip install --no-cache-dir -c /src/constraints.txt /src && rm -r /src
# This base image ships no bytecode, and without it every agent would compile the standard library.
RUN evengrid agent --help >/dev/null && evengrid plant --help >/dev/null
# A new volume takes the owner of the folder that it is first mounted on, so `provision` needs no root.
ARG FOLDERS=""
RUN for name in $FOLDERS; do install -d -o 1883 -g 1883 "/provision/$name"; done
ENV OPENBLAS_NUM_THREADS=1
USER 1883:1883
ENTRYPOINT ["evengrid"]
