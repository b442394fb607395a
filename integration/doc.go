// Package integration tests Cairn's programs against real Apache Kafka, S3 and
// NATS. Those tests need the build tag "integration"; run `make test-integration`.
package integration
