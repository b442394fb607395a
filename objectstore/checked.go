package objectstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
)

// backend is a directory or a bucket. Its methods are those of Store, and may take their arguments to be valid.
type backend interface {
	// get may return ErrNotModified if the object's ETag is known.
	get(ctx context.Context, key, known string) (data []byte, etag string, err error)
	getRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error)
	size(ctx context.Context, key string) (int64, error)
	// list stops when yield returns false.
	list(ctx context.Context, prefix, startAfter string, yield func(Info) bool) error
	create(ctx context.Context, key string, data []byte) error
	swap(ctx context.Context, key string, data []byte, etag string) error
	upload(ctx context.Context, key, path string) error
	delete(ctx context.Context, key string) error
}

// checked makes a Store of a back end, so that all refuse the same arguments
// and every error names its operation and key.
type checked struct{ backend }

func call(ctx context.Context, op, key string, do func() error) error {
	err := cmp.Or(checkKey(key), ctx.Err())
	if err == nil {
		err = do()
	}
	if err != nil {
		return fmt.Errorf("%s %q: %w", op, key, err)
	}
	return nil
}

func (c checked) Get(ctx context.Context, key string) (data []byte, etag string, err error) {
	return c.GetIfChanged(ctx, key, "")
}

func (c checked) GetIfChanged(ctx context.Context, key, known string) (data []byte, etag string, err error) {
	err = call(ctx, "get", key, func() (err error) {
		data, etag, err = c.get(ctx, key, known)
		if err == nil && known != "" && etag == known { // a server may ignore the condition
			data, etag, err = nil, "", ErrNotModified
		}
		return err
	})
	return data, etag, err
}

func (c checked) GetRange(ctx context.Context, key string, offset, length int64) (r io.ReadCloser, err error) {
	err = call(ctx, "get", key, func() (err error) {
		if offset < 0 || length < 0 {
			return fmt.Errorf("invalid range of %d bytes at offset %d", length, offset)
		}
		r, err = c.getRange(ctx, key, offset, length)
		return err
	})
	return r, err
}

func (c checked) Stat(ctx context.Context, key string) (Info, error) {
	info := Info{Key: key}
	err := call(ctx, "stat", key, func() (err error) {
		info.Size, err = c.size(ctx, key)
		return err
	})
	return info, err
}

func (c checked) List(ctx context.Context, prefix, startAfter string) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		wanted, err := true, checkPrefix(prefix)
		if err == nil {
			err = c.list(ctx, prefix, startAfter, func(info Info) bool {
				wanted = yield(info, nil)
				return wanted
			})
		}
		// A cancelled listing must not pass for a complete one.
		if err = cmp.Or(err, ctx.Err()); err != nil && wanted {
			yield(Info{}, fmt.Errorf("list %q: %w", prefix, err))
		}
	}
}

func (c checked) Create(ctx context.Context, key string, data []byte) error {
	return call(ctx, "create", key, func() error { return c.create(ctx, key, data) })
}

func (c checked) Swap(ctx context.Context, key string, data []byte, etag string) error {
	return call(ctx, "swap", key, func() error {
		if etag == "" || etag == "*" { // some servers take these as no condition
			return errors.New("the ETag to compare with is empty")
		}
		return c.swap(ctx, key, data, etag)
	})
}

func (c checked) Upload(ctx context.Context, key, path string) error {
	return call(ctx, "upload", key, func() error { return c.upload(ctx, key, path) })
}

func (c checked) Delete(ctx context.Context, key string) error {
	return call(ctx, "delete", key, func() error { return c.delete(ctx, key) })
}
