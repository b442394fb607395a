package collection

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/space"
)

// vectorType is how a record stores its vector. The numbers are stored.
type vectorType uint8

const (
	noVector vectorType = iota // a delete
	uint8Vector
	int8Vector
	float16Vector
	float32Vector
)

// kinds follows the types that have a vector.
var kinds = []space.Kind{space.Uint8, space.Int8, space.Float16, space.Float32}

func (t vectorType) kind() space.Kind { return kinds[t-uint8Vector] }

// appendVector adds v in the narrowest type that gives back the same bits.
func appendVector(dst []byte, v []float32) ([]byte, vectorType) {
	var misses space.Misses
	misses.Add(v)
	kind := misses.Narrowest()
	return kind.Append(dst, v), uint8Vector + vectorType(slices.Index(kinds, kind))
}
