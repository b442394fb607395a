package objectstore

import (
	"context"
	"iter"
)

// Tagged is Info.
//
//go:fix inline
type Tagged = Info

// ListTagged is s.List.
//
//go:fix inline
func ListTagged(ctx context.Context, s Store, prefix, startAfter string) iter.Seq2[Info, error] {
	return s.List(ctx, prefix, startAfter)
}

// GetIfChanged is s.GetIfChanged.
//
//go:fix inline
func GetIfChanged(ctx context.Context, s Store, key, etag string) (data []byte, newETag string, err error) {
	return s.GetIfChanged(ctx, key, etag)
}
