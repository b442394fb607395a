package objectstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"
)

const (
	// writeToken is metadata that is unique to each write. It tells a writer
	// whose reply was lost whether the object now there is its own.
	writeToken = "X-Amz-Meta-Cairn-Write"

	minPartBytes  = 16 << 20
	maxParts      = 10_000 // S3's limit
	partsAtOnce   = 4
	abortDeadline = 5 * time.Second
)

// newWrite returns the options of one write, retries included. The body's hash
// is sent ahead, since not every server takes a streamed signature.
func newWrite() minio.PutObjectOptions {
	return minio.PutObjectOptions{DisableContentSha256: true, UserMetadata: map[string]string{writeToken: rand.Text()}}
}

func wrote(write minio.PutObjectOptions, info minio.ObjectInfo) bool {
	return info.Metadata.Get(writeToken) == write.UserMetadata[writeToken]
}

func (s *s3) Create(ctx context.Context, key string, data []byte) error {
	return s.putIf(ctx, key, data, "")
}

func (s *s3) Swap(ctx context.Context, key string, data []byte, etag string) error {
	return s.putIf(ctx, key, data, etag)
}

var errUnknownOutcome = errors.New("the reply was lost and the object has changed since, so the write may or may not have taken effect")

// putIf writes if the object has etag or, where that is empty, if there is none.
func (s *s3) putIf(ctx context.Context, key string, data []byte, etag string) error {
	write, lostRace := newWrite(), ErrChanged
	if etag == "" {
		write.SetMatchETagExcept("*")
		lostRace = ErrExists
	} else {
		write.SetMatchETag(etag)
	}
	sum := sha256.Sum256(data)

	unsure := false // some attempt may have landed
	return s.explain(retry(ctx, func() error {
		_, err := s.api.PutObject(ctx, s.bucket, s.prefix+key, bytes.NewReader(data), int64(len(data)), "", hex.EncodeToString(sum[:]), write)
		if err == nil {
			return nil
		}
		res := reply(err)
		refused := res.StatusCode == http.StatusPreconditionFailed || (etag != "" && res.Code == minio.NoSuchKey)
		if !refused && !mayHaveLanded(err) {
			return err
		}
		unsure = unsure || !refused

		// Even a first refusal can be of our own write, if a proxy sent it twice.
		now, headErr := s.head(ctx, key)
		switch found := headErr == nil; {
		case found && wrote(write, now):
			return nil
		case found && etag == "":
			// Also where a server hangs up on a doomed write instead of refusing it.
			return ErrExists
		case refused && !unsure:
			return lostRace
		case !refused:
			return err
		case transient(headErr):
			return headErr
		}
		return errUnknownOutcome
	}))
}

func (s *s3) Upload(ctx context.Context, key, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	fi, err := f.Stat()
	if err != nil {
		return err
	}
	if fi.Size() > minPartBytes {
		return s.explain(s.uploadParts(ctx, key, f, fi.Size()))
	}
	return s.explain(send(ctx, io.NewSectionReader(f, 0, fi.Size()), func(body io.Reader, size int64, sum string) error {
		_, err := s.api.PutObject(ctx, s.bucket, s.prefix+key, body, size, "", sum, newWrite())
		return err
	}))
}

// send hashes a piece of a file, then has put send it, with retries.
func send(ctx context.Context, piece *io.SectionReader, put func(body io.Reader, size int64, sum string) error) error {
	hash := sha256.New()
	if _, err := io.Copy(hash, piece); err != nil {
		return err
	}
	return retry(ctx, func() error {
		// A reader for each try, as a failed request may still be using its own.
		return put(io.NewSectionReader(piece, 0, piece.Size()), piece.Size(), hex.EncodeToString(hash.Sum(nil)))
	})
}

func partBytes(size int64) int64 { return max(minPartBytes, (size+maxParts-1)/maxParts) }

func (s *s3) uploadParts(ctx context.Context, key string, f io.ReaderAt, size int64) (err error) {
	name, write := s.prefix+key, newWrite()
	var upload string
	if err := retry(ctx, func() (err error) {
		upload, err = s.api.NewMultipartUpload(ctx, s.bucket, name, write)
		return err
	}); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			// Parts left behind are billed but not listed.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortDeadline)
			defer cancel()
			_ = s.api.AbortMultipartUpload(ctx, s.bucket, name, upload)
		}
	}()

	step := partBytes(size)
	parts := make([]minio.CompletePart, (size+step-1)/step)
	group, sending := errgroup.WithContext(ctx)
	group.SetLimit(partsAtOnce)
	for i := range parts {
		group.Go(func() error {
			if err := sending.Err(); err != nil {
				return err
			}
			offset := int64(i) * step
			return send(sending, io.NewSectionReader(f, offset, min(step, size-offset)), func(body io.Reader, size int64, sum string) error {
				part, err := s.api.PutObjectPart(sending, s.bucket, name, upload, i+1, body, size,
					minio.PutObjectPartOptions{Sha256Hex: sum, DisableContentSha256: true})
				parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: part.ETag}
				return err
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	return retry(ctx, func() error {
		_, err := s.patientAPI.CompleteMultipartUpload(ctx, s.bucket, name, upload, parts, minio.PutObjectOptions{})
		if err == nil {
			return nil
		}
		// After a lost reply the upload is gone, but the object is there.
		if now, headErr := s.head(ctx, key); headErr == nil && wrote(write, now) && now.Size == size {
			return nil
		}
		return fmt.Errorf("join the parts: %w", err)
	})
}
