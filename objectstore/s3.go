package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// s3 keeps objects below a prefix of one bucket. It uses minio's Core, where a
// call is one request: the layer above drops the condition of a large write.
type s3 struct {
	endpoint                    *url.URL
	bucket, prefix              string
	creds                       *credentials.Credentials
	transport, patientTransport http.RoundTripper

	// The clients sign for one region, and are replaced if the bucket is in another.
	api, patientAPI atomic.Pointer[minio.Core]
	hasRegion       atomic.Bool
	unquotedETags   atomic.Bool // set by Probe
	listingsChecked atomic.Bool
}

func (s *s3) get(ctx context.Context, key, known string) (data []byte, etag string, err error) {
	var opts minio.GetObjectOptions
	if known != "" {
		opts.Set("If-None-Match", `"`+known+`"`)
	}
	err = s.retry(ctx, func() error {
		body, info, _, err := s.api.Load().GetObject(ctx, s.bucket, s.prefix+key, opts)
		if err != nil {
			return err
		}
		defer body.Close()
		etag = info.ETag
		if info.Size < 0 {
			data, err = io.ReadAll(body)
			return err
		}
		data = make([]byte, info.Size)
		_, err = io.ReadFull(body, data)
		return err
	})
	if err != nil {
		return nil, "", s.explain(err)
	}
	return data, etag, nil
}

func (s *s3) getRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	length = min(length, math.MaxInt64-offset)
	if length == 0 {
		// HTTP has no empty range.
		if _, err := s.size(ctx, key); err != nil {
			return nil, err
		}
		return http.NoBody, nil
	}
	var opts minio.GetObjectOptions
	if err := opts.SetRange(offset, offset+length-1); err != nil {
		return nil, err
	}
	var body io.ReadCloser
	var header http.Header
	err := s.retry(ctx, func() (err error) {
		body, _, header, err = s.api.Load().GetObject(ctx, s.bucket, s.prefix+key, opts)
		return err
	})
	switch {
	case reply(err).StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return http.NoBody, nil
	case err != nil:
		return nil, s.explain(err)
	case offset > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", offset)):
		_ = body.Close()
		return nil, errors.New("the server ignored the range that was asked for")
	}
	return readCloser{io.LimitReader(body, length), body}, nil
}

func (s *s3) head(ctx context.Context, key string) (minio.ObjectInfo, error) {
	return s.api.Load().StatObject(ctx, s.bucket, s.prefix+key, minio.StatObjectOptions{})
}

func (s *s3) size(ctx context.Context, key string) (int64, error) {
	var info minio.ObjectInfo
	err := s.retry(ctx, func() (err error) {
		info, err = s.head(ctx, key)
		return err
	})
	return info.Size, s.explain(err)
}

func (s *s3) delete(ctx context.Context, key string) error {
	err := s.explain(s.retry(ctx, func() error {
		return s.api.Load().RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{})
	}))
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}
