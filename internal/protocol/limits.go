package protocol

import "time"

// Limits on a request. Those on dimensions, k and ids are the index's.
const (
	MaxQueries    = 1024  // also ids in a get
	MaxRows       = 10000 // in a page
	MaxBeam       = 1_000_000
	MaxFields     = 1024
	MaxPartitions = 16384
	MaxTimeout    = 10 * time.Minute
)

// DefaultRows is the size of a page of rows, unless the request has a limit.
const DefaultRows = 100

// DefaultWait bounds the waiting, though not the searching, of a request without timeout_ms.
const DefaultWait = 10 * time.Second
