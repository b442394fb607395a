package protocol

import "time"

// Limits on a request. Those on dimensions, k and ids are the index's.
const (
	MaxQueries    = 1024 // also ids in a get
	MaxBeam       = 1_000_000
	MaxFields     = 1024
	MaxPartitions = 16384
	MaxTimeout    = 10 * time.Minute
)

// DefaultWait bounds the waiting, though not the searching, of a request without timeout_ms.
const DefaultWait = 10 * time.Second
