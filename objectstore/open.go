package objectstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"strings"
)

// Config says how to reach S3. A directory store needs none of it.
type Config struct {
	// Endpoint is the server, as "https://host:port" or "http://host:port".
	// Without a scheme it is HTTPS. The default is $AWS_ENDPOINT_URL_S3, then
	// $AWS_ENDPOINT_URL, then Amazon S3.
	Endpoint string
	// Region defaults to $AWS_REGION, then $AWS_DEFAULT_REGION, then to
	// asking the server.
	Region string
	// The keys default to $AWS_ACCESS_KEY_ID, $AWS_SECRET_ACCESS_KEY and
	// $AWS_SESSION_TOKEN.
	AccessKey, SecretKey, SessionToken string
	// InstanceRole takes credentials from the machine's or pod's role instead
	// of keys. Without it no metadata service is ever contacted.
	InstanceRole bool
	// TLS replaces the default HTTPS settings, to trust a private CA, say.
	TLS *tls.Config
}

// Open returns the store at location: "s3://bucket/prefix", "file:///path" or
// the path of a directory. It contacts nothing and creates nothing. A program
// that will write should call Probe next.
func Open(location string, cfg Config) (Store, error) {
	b, err := openBackend(location, cfg)
	if err != nil {
		return nil, fmt.Errorf("open store: %w", err)
	}
	return checked{b}, nil
}

// openBackend never quotes a URL in an error, as it may hold a password.
func openBackend(location string, cfg Config) (Store, error) {
	scheme, rest, isURL := strings.Cut(location, "://")
	switch {
	case location == "":
		return nil, errors.New("no location given; use s3://bucket/prefix or a directory")
	case !isURL:
		return openDir(location)
	case strings.EqualFold(scheme, "s3"):
		return openS3(rest, cfg, newTransport)
	case strings.EqualFold(scheme, "file"):
		u, err := url.Parse(location)
		if err != nil || u.Path == "" || (u.Host != "" && u.Host != "localhost") {
			return nil, errors.New("a file URL must look like file:///absolute/path")
		}
		return openDir(u.Path)
	case strings.EqualFold(scheme, "gs"):
		return nil, fmt.Errorf("unknown scheme %q: %w", scheme, errGoogle)
	}
	return nil, fmt.Errorf("unknown scheme %q; use s3://bucket/prefix or a directory", scheme)
}

// checked stands before every back end, so that all refuse the same arguments
// and every error names its operation and key.
type checked struct{ backend Store }

func call(ctx context.Context, op, key string, do func() error) error {
	err := checkKey(key)
	if err == nil {
		err = ctx.Err()
	}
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
		data, etag, err = GetIfChanged(ctx, c.backend, key, known)
		return err
	})
	return data, etag, err
}

func (c checked) GetRange(ctx context.Context, key string, offset, length int64) (r io.ReadCloser, err error) {
	err = call(ctx, "get", key, func() (err error) {
		if err = checkRange(offset, length); err == nil {
			r, err = c.backend.GetRange(ctx, key, offset, length)
		}
		return err
	})
	return r, err
}

func (c checked) Stat(ctx context.Context, key string) (info Info, err error) {
	err = call(ctx, "stat", key, func() (err error) {
		info, err = c.backend.Stat(ctx, key)
		return err
	})
	return info, err
}

func (c checked) List(ctx context.Context, prefix, startAfter string) iter.Seq2[Info, error] {
	return untagged(c.ListTagged(ctx, prefix, startAfter))
}

func (c checked) ListTagged(ctx context.Context, prefix, startAfter string) iter.Seq2[Tagged, error] {
	return func(yield func(Tagged, error) bool) {
		err := checkPrefix(prefix)
		if err == nil {
			for info, listErr := range ListTagged(ctx, c.backend, prefix, startAfter) {
				err = listErr
				if err != nil {
					break
				}
				if !yield(info, nil) {
					return
				}
			}
		}
		if err == nil {
			// A cancelled listing must not pass for a complete one.
			err = ctx.Err()
		}
		if err != nil {
			yield(Tagged{}, fmt.Errorf("list %q: %w", prefix, err))
		}
	}
}

func (c checked) Create(ctx context.Context, key string, data []byte) error {
	return call(ctx, "create", key, func() error { return c.backend.Create(ctx, key, data) })
}

func (c checked) Swap(ctx context.Context, key string, data []byte, etag string) error {
	return callSwap(ctx, key, etag, func() error { return c.backend.Swap(ctx, key, data, etag) })
}

func callSwap(ctx context.Context, key, etag string, swap func() error) error {
	return call(ctx, "swap", key, func() error {
		if etag == "" || etag == "*" {
			return errNoETag
		}
		return swap()
	})
}

func (c checked) Upload(ctx context.Context, key, path string) error {
	return call(ctx, "upload", key, func() error { return c.backend.Upload(ctx, key, path) })
}

func (c checked) Delete(ctx context.Context, key string) error {
	return call(ctx, "delete", key, func() error { return c.backend.Delete(ctx, key) })
}
