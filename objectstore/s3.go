package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"
)

// s3 keeps objects below a prefix of one bucket. It uses minio's Core, where a
// call is one request: the layer above drops the condition of a large write.
type s3 struct {
	api, patientAPI *minio.Core
	bucket, prefix  string
}

// explain turns a server's answer into this package's terms.
func (s *s3) explain(err error) error {
	switch res := reply(err); {
	case res.Code == minio.NoSuchKey:
		return ErrNotFound
	case res.StatusCode == http.StatusNotModified:
		return ErrNotModified
	case res.Code == minio.NoSuchBucket:
		return fmt.Errorf("the bucket %q does not exist at %s", s.bucket, s.api.EndpointURL().Host)
	case res.StatusCode == http.StatusForbidden:
		return fmt.Errorf("S3 denied access to the bucket %q (%s); check the keys and their permissions", s.bucket, res.Code)
	case res.StatusCode != 0:
		// A proxy may answer with a whole page.
		return fmt.Errorf("S3 answered %d %s: %.200s", res.StatusCode, res.Code, strings.Join(strings.Fields(res.Message), " "))
	}
	return err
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
	err = retry(ctx, func() error {
		body, info, _, err := s.api.GetObject(ctx, s.bucket, s.prefix+key, opts)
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
	err := retry(ctx, func() (err error) {
		body, _, header, err = s.api.GetObject(ctx, s.bucket, s.prefix+key, opts)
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
	return s.api.StatObject(ctx, s.bucket, s.prefix+key, minio.StatObjectOptions{})
}

func (s *s3) Stat(ctx context.Context, key string) (Info, error) {
	var info minio.ObjectInfo
	if err := retry(ctx, func() (err error) {
		info, err = s.head(ctx, key)
		return err
	}); err != nil {
		return Info{}, s.explain(err)
	}
	return Info{Key: key, Size: info.Size}, nil
}

func (s *s3) List(ctx context.Context, prefix, startAfter string) iter.Seq2[Info, error] {
	return untagged(s.ListTagged(ctx, prefix, startAfter))
}

func (s *s3) ListTagged(ctx context.Context, prefix, startAfter string) iter.Seq2[Tagged, error] {
	return func(yield func(Tagged, error) bool) {
		opts := minio.ListObjectsOptions{Prefix: s.prefix + prefix, Recursive: true, FetchOwner: new(false)}
		if startAfter != "" {
			opts.StartAfter = s.prefix + startAfter
		}
		// A retry goes on from the last key seen.
		err := retry(ctx, func() error {
			for obj := range s.api.ListObjectsIter(ctx, s.bucket, opts) {
				if obj.Err != nil {
					return obj.Err
				}
				if obj.Key <= opts.StartAfter || !strings.HasPrefix(obj.Key, opts.Prefix) {
					return fmt.Errorf("the server listed %q out of order, after %q", obj.Key, opts.StartAfter)
				}
				opts.StartAfter = obj.Key
				key := obj.Key[len(s.prefix):]
				// Consoles leave markers for folders, which are not our objects.
				if checkKey(key) == nil && !yield(Tagged{Info{Key: key, Size: obj.Size}, obj.ETag}, nil) {
					break
				}
			}
			return nil
		})
		if err != nil {
			yield(Tagged{}, s.explain(err))
		}
	}
}

func (s *s3) Delete(ctx context.Context, key string) error {
	err := s.explain(retry(ctx, func() error {
		return s.api.RemoveObject(ctx, s.bucket, s.prefix+key, minio.RemoveObjectOptions{})
	}))
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}
