// Package registry tests the programs on Avro, Protobuf and JSON Schema that Confluent's Python serializers have written.
// Its tests need the build tag "integration".
package registry
