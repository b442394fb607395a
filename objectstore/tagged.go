package objectstore

import (
	"context"
	"iter"
)

// Tagged is an object in a listing by ListTagged.
type Tagged struct {
	Info
	// Tag differs between two listings if the object's contents do. It is empty
	// if the store cannot tell. It is not an ETag to Swap with.
	Tag string
}

// ListTagged is s.List with a tag for each object, so that one listing shows
// which of many objects have changed. The stores of this package give tags, and
// so can any other by having a method like this function.
func ListTagged(ctx context.Context, s Store, prefix, startAfter string) iter.Seq2[Tagged, error] {
	if tagging, ok := s.(interface {
		ListTagged(ctx context.Context, prefix, startAfter string) iter.Seq2[Tagged, error]
	}); ok {
		return tagging.ListTagged(ctx, prefix, startAfter)
	}
	return func(yield func(Tagged, error) bool) {
		s.List(ctx, prefix, startAfter)(func(info Info, err error) bool { return yield(Tagged{Info: info}, err) })
	}
}

func untagged(listing iter.Seq2[Tagged, error]) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		listing(func(t Tagged, err error) bool { return yield(t.Info, err) })
	}
}
