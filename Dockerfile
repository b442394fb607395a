# One image with all four programs. The default command is the command line.
FROM golang:1.26.8-alpine AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN CGO_ENABLED=0 go build -trimpath -o /out/ \
    -ldflags "-s -w -X github.com/cairn-search/cairn/internal/worker/service.version=${VERSION}" ./cmd/...

# Alpine brings the root certificates, and wget for health checks.
FROM alpine:3.22.1
RUN adduser -D -u 10001 cairn && install -d -o cairn /var/cache/cairn
COPY --from=build /out/ /usr/local/bin/
USER 10001
ENV XDG_CACHE_HOME=/var/cache/cairn
CMD ["cairn", "--help"]
