// Package debezium holds collections to their source: tables of real PostgreSQL, followed by real Debezium in Kafka
// Connect as docs/messages.md says. Its tests need the build tag "integration".
package debezium
