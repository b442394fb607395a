// Package signin tests OAuth sign-in against Apache Kafka's own validator of tokens: the Go client,
// the programs and the Python client. Its tests need the build tag "integration".
package signin
