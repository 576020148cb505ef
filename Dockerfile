# docker build -t shsodm .
# mkdir -p runs   # Or Docker makes it, for root alone.
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/runs:/home/researcher/runs" shsodm [COMMAND ...]

# Any Debian or Ubuntu image whose python3 is 3.11 or later.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libosmesa6 python3 python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

# CUDA=1 takes torch's default build, which brings its CUDA libraries and also runs without a GPU.
# CUDA=0 takes the much smaller CPU build from TORCH_CPU_WHEELS: the page that lists PyTorch's
# CPU wheels, or a folder of them mounted for the build.
ARG CUDA=1
ARG TORCH_CPU_WHEELS
COPY requirements.lock /src/
RUN torch=$(grep '^torch==' /src/requirements.lock) \
    && case "$CUDA" in \
        0) set -- --find-links "${TORCH_CPU_WHEELS:?is needed with CUDA=0}" "$torch+cpu" ;; \
        1) set -- "$torch" ;; \
        *) echo "CUDA must be 0 or 1, not $CUDA" >&2; exit 1 ;; \
    esac \
    && pip install --no-cache-dir --constraint /src/requirements.lock "$@"

COPY LICENSE README.md pyproject.toml setup.py /src/
COPY configs /src/configs
COPY shsodm_garage /src/shsodm_garage
RUN pip install --no-cache-dir --constraint /src/requirements.lock '/src[onnx,video]' \
    && rm -rf /src \
    && install -d -o 1000 -g 1000 -m 755 /home/researcher /home/researcher/runs

# A number and no account, since Ubuntu's images already have one with this UID.
USER 1000:1000
WORKDIR /home/researcher
# Caches go where any --user can write, and torch needs a user name to file its own under.
ENV HOME=/tmp USER=researcher
VOLUME /home/researcher/runs
ENTRYPOINT ["shsodm"]
CMD ["reproduce"]
