package collection

import "github.com/cairn-search/cairn/internal/collection/segment"

//go:fix inline
type Batch = segment.Batch

//go:fix inline
func ShardOf(id string, shards int) int { return segment.ShardOf(id, shards) }
