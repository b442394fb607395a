// Package protocol defines what Cairn's programs and clients say to each other over NATS: subjects,
// announcements, requests, replies and error codes. docs/protocol.md is the reference.
package protocol

import (
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
)

const prefix = "cairn.v1."

// Op is the last token of a subject.
type Op string

// Clients send the first six. Ingest workers and builders publish the last two.
const (
	OpSearch  Op = "search"
	OpGet     Op = "get"
	OpCount   Op = "count"
	OpRows    Op = "rows"
	OpStatus  Op = "status"
	OpWorkers Op = "workers"
	OpSegment Op = "segment"
	OpCatalog Op = "catalog"
)

// AnyCollection stands for every collection in a subscription's subject.
const AnyCollection = "*"

// Subject returns the subject of op on a collection, whose name must have passed CheckName.
func Subject(collection string, op Op) string { return prefix + collection + "." + string(op) }

// ShardSubject returns the subject on which query workers ask each other about one shard. Its version changes
// whenever what they say there does, so that workers of two releases can run side by side and never meet.
func ShardSubject(collection string, shard int, op Op) string {
	return prefix + collection + ".shard." + strconv.Itoa(shard) + ".v3." + string(op)
}

// CollectionOf returns the collection that a subject names. The name is not checked.
func CollectionOf(subject string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(subject, prefix), ".")
	return name
}

const maxNameBytes = 64

// CheckName says why a collection cannot have this name, if it cannot. A name that passes is one
// token of a subject, one element of an object key, and a valid part of a Kafka topic's name.
func CheckName(name string) error {
	ok := name != "" && len(name) <= maxNameBytes && name[0] != '-' && name[0] != '_'
	for _, c := range name {
		ok = ok && (c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '-' || c == '_')
	}
	if !ok {
		return fmt.Errorf("collection name %q: use 1 to %d ASCII letters, digits, - and _, starting with a letter or digit",
			name, maxNameBytes)
	}
	return nil
}

// PartitionOf returns the Kafka partition that writes to id go to. The count is the one that the
// collection was created with, so that adding partitions to the topic never moves an id.
func PartitionOf(id string, partitions int) int {
	return int(crc32.ChecksumIEEE([]byte(id)) % uint32(partitions))
}
