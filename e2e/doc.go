// Package e2e tests the whole pipeline in one process, on the stack that `cairn dev` runs: rows go
// in through the Kafka protocol, and answers come back over NATS to be judged by a float64 scan.
//
// It has a seeded model test, and inputs of the kinds that have broken other vector stores. Each of
// those is checked with its rows in the tail, in a snapshot, and on a worker started cold.
//
// The race detector makes index builds slow, so it covers only the model test and the
// updates. The other files are left out of race builds, so `make test` and `make test-race` both run the package.
// For a longer search, run `go test ./e2e -run Model -seeds 50 -steps 400`.
package e2e
