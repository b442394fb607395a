// Package objectstore is a small key-to-bytes store with conditional writes,
// kept in an S3 bucket or in a directory.
//
// A key is a path of names joined by "/". A name is 1 to 255 bytes of UTF-8,
// does not start with a dot, and holds no backslash or control character. Do
// not use one key as a folder of another ("a" and "a/b"): some stores cannot
// hold both.
package objectstore

import (
	"context"
	"errors"
	"io"
	"iter"
)

// The errors that every back end reports alike. Test for them with errors.Is.
var (
	// ErrNotFound means that no object has the key. Only Stat also says this
	// of a missing bucket, as S3 does not tell it which is missing.
	ErrNotFound = errors.New("object not found")
	// ErrExists means that Create wrote nothing, because the key is taken.
	ErrExists = errors.New("object already exists")
	// ErrChanged means that Swap wrote nothing, because the object was
	// replaced or deleted after it was read.
	ErrChanged = errors.New("object changed since it was read")
	// ErrNotModified means that GetIfChanged read nothing, because the object
	// is as it was.
	ErrNotModified = errors.New("object not modified")
	// ErrUnavailable means that the server was down, failing or busy for as
	// long as the call tried, so the same call may succeed later.
	ErrUnavailable = errors.New("the store is unavailable")
	// ErrInvalidKey means that a key breaks the rules in the package comment.
	ErrInvalidKey = errors.New("invalid object key")
)

// Info describes an object.
type Info struct {
	Key  string
	Size int64
	// Tag, which only List gives, differs between two listings if the object's contents do. So one listing shows
	// which of many objects have changed. It is empty if the store cannot tell. It is not an ETag to Swap with.
	Tag string
}

// Store holds objects. It is safe for concurrent use, by many processes too.
//
// A reader sees all of a write or none of it. A write that fails with any
// error but ErrExists, ErrChanged or ErrInvalidKey may still have taken effect.
type Store interface {
	// Get returns a whole object, and the ETag with which to Swap it.
	Get(ctx context.Context, key string) (data []byte, etag string, err error)

	// GetIfChanged is Get, but returns ErrNotModified, and reads no contents, if
	// the object still has the given ETag. An empty ETag never matches.
	GetIfChanged(ctx context.Context, key, etag string) (data []byte, newETag string, err error)

	// GetRange reads length bytes from offset, or as many as the object has
	// there. The caller closes the reader.
	GetRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)

	// Stat describes an object without reading it.
	Stat(ctx context.Context, key string) (Info, error)

	// List yields the objects whose keys start with prefix and sort after
	// startAfter, in bytewise order. An error is the last thing it yields.
	List(ctx context.Context, prefix, startAfter string) iter.Seq2[Info, error]

	// Create writes an object unless the key is taken. Of racing writers
	// exactly one wins, and the others get ErrExists.
	Create(ctx context.Context, key string, data []byte) error

	// Swap replaces an object if it still has the given ETag, and otherwise
	// returns ErrChanged. Equal contents may have equal ETags, so an object
	// that could return to an earlier value should hold a counter.
	Swap(ctx context.Context, key string, data []byte, etag string) error

	// Upload copies the local file at path, of any size, to key. It is not
	// conditional: the key must be one that nobody else will ever write.
	Upload(ctx context.Context, key, path string) error

	// Delete removes an object. Deleting a missing one is not an error.
	Delete(ctx context.Context, key string) error
}
