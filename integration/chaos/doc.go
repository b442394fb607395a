// Package chaos runs a sharded, replicated deployment on three Kafka brokers, three NATS
// servers and S3 under steady load, injects seeded faults, and checks every reply against
// a record of the writes: puts with and without vectors, patches, and deletes by id and
// by filter. The run needs the build tag "chaos"; use `make chaos`.
// Beside one busy collection are some that are used in bursts, and sleep between them.
// With -upgrade-from, the deployment starts as a release and is upgraded under
// that load before the faults begin. No call may fail until then.
//
// The seed fixes the faults and the content of the writes. It does
// not fix timing, so a failure may take several runs to repeat.
package chaos
