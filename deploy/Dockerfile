# One image with all three programs. From the project's root:
#   docker buildx build --platform linux/amd64,linux/arm64 -f deploy/Dockerfile -t mbproxy:0.1.0 .

# It compiles on the builder's own architecture, as emulating the other would take hours.
FROM --platform=$BUILDPLATFORM rust:1.95-bookworm AS build
ARG TARGETARCH
WORKDIR /src
COPY . .
RUN set -eu; \
    case "$TARGETARCH" in amd64) cpu=x86_64 ;; arm64) cpu=aarch64 ;; *) echo "no build for $TARGETARCH"; exit 1 ;; esac; \
    if [ "$TARGETARCH" != "$(dpkg --print-architecture)" ]; then \
        apt-get update; \
        apt-get install -y --no-install-recommends "crossbuild-essential-$TARGETARCH"; \
    fi; \
    target="$cpu-unknown-linux-gnu"; \
    rustup target add "$target"; \
    TARGET_CC="$cpu-linux-gnu-gcc" cargo build --locked --release --target "$target" \
        --config "target.$target.linker='$cpu-linux-gnu-gcc'" --config 'profile.release.strip=true'; \
    for program in mbproxy mbfleet mbctl; do install -Dt /out/bin "target/$target/release/$program"; done; \
    mkdir /out/data

FROM debian:bookworm-slim
COPY --from=build /out/bin/ /usr/local/bin/
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV MBCTL_CONTEXT=/data/admin MBCTL_CACHE_MAX_SIZE_MB=0
VOLUME /data
CMD ["mbproxy", "--help"]
