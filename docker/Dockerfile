# From the repository's root: docker build -f docker/Dockerfile.cpu -t otr-gpu:cpu .
#                         or: docker build -f docker/Dockerfile.cuda -t otr-gpu:cuda12 .
# docker/Dockerfile is the recipe, and `docker/check --update` derives the other two from it.
# Any base with Python 3.11 or later and its venv module will do. Pip brings the CUDA libraries,
# and NVIDIA's own images would refuse drivers older than themselves.
ARG BASE=docker.io/library/python:3.12.11-slim-bookworm

FROM $BASE AS build
ARG FLAVOR=cpu
COPY . /src
RUN bash /src/docker/install "$FLAVOR" /opt/otr-gpu

FROM $BASE
COPY --from=build /opt/otr-gpu /opt/otr-gpu
# Without a home, caches go to the working directory, which outlives the container.
RUN useradd --no-create-home --uid 10001 otr && install -d -o otr -g otr /data
ENV PATH=/opt/otr-gpu/bin:$PATH NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001
WORKDIR /data
ENTRYPOINT ["otr-gpu"]
CMD ["--help"]
