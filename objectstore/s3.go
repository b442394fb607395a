package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"
)

// s3 keeps objects below a prefix of one bucket. It uses minio's Core, where a
// call is one request: the layer above drops the condition of a large write.
type s3 struct {
	*server
	bucket, prefix string
}

func (s *s3) Get(ctx context.Context, key string) (data []byte, etag string, err error) {
	return s.get(ctx, key, minio.GetObjectOptions{})
}

func (s *s3) GetIfChanged(ctx context.Context, key, known string) (data []byte, etag string, err error) {
	var opts minio.GetObjectOptions
	if err := opts.SetMatchETagExcept(known); err != nil {
		return nil, "", err
	}
	return s.get(ctx, key, opts)
}

func (s *s3) get(ctx context.Context, key string, opts minio.GetObjectOptions) (data []byte, etag string, err error) {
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

func (s *s3) GetRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	length = min(length, math.MaxInt64-offset)
	if length == 0 {
		// HTTP has no empty range.
		if _, err := s.Stat(ctx, key); err != nil {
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

func (s *s3) Stat(ctx context.Context, key string) (Info, error) {
	var info minio.ObjectInfo
	if err := s.retry(ctx, func() (err error) {
		info, err = s.head(ctx, key)
		return err
	}); err != nil {
		return Info{}, s.explain(err)
	}
	return Info{Key: key, Size: info.Size}, nil
}

func (s *s3) Delete(ctx context.Context, key string) error {
	err := s.explain(s.retry(ctx, func() error {
		return s.api.Load().RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{})
	}))
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}
