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

func (s *s3) create(ctx context.Context, key string, data []byte) error {
	return s.putIf(ctx, key, data, condition{})
}

func (s *s3) swap(ctx context.Context, key string, data []byte, etag string) error {
	return s.putIf(ctx, key, data, condition{etag: etag, unquoted: s.unquotedETags.Load()})
}

var errUnknownOutcome = errors.New("the reply was lost and the object has changed since, so the write may or may not have taken effect")

// condition is what a write requires of the object, and how that is put to the server.
type condition struct {
	etag     string // if empty, there must be no object
	unquoted bool
	// linger holds back the last byte, for the probe.
	linger time.Duration
}

func (s *s3) putIf(ctx context.Context, key string, data []byte, cond condition) error {
	write, lostRace := newWrite(), ErrChanged
	switch {
	case cond.etag == "":
		write.SetMatchETagExcept("*")
		lostRace = ErrExists
	case cond.unquoted:
		setUnquotedMatch(&write, cond.etag)
	default:
		write.SetMatchETag(cond.etag)
	}
	sum := sha256.Sum256(data)

	unsure := false // some attempt may have landed
	return s.explain(s.retry(ctx, func() error {
		var body io.Reader = bytes.NewReader(data)
		if cond.linger > 0 {
			last := len(data) - 1
			body = io.MultiReader(bytes.NewReader(data[:last]), delay(cond.linger), bytes.NewReader(data[last:]))
		}
		_, err := s.api.Load().PutObject(ctx, s.bucket, s.prefix+key, body, int64(len(data)), "", hex.EncodeToString(sum[:]), write)
		if err == nil {
			return nil
		}
		res := reply(err)
		refused := res.StatusCode == http.StatusPreconditionFailed || (cond.etag != "" && res.Code == minio.NoSuchKey)
		if !refused && !mayHaveLanded(err) {
			return err
		}
		unsure = unsure || !refused

		// Even a first refusal can be of our own write, if a proxy sent it twice.
		now, headErr := s.head(ctx, key)
		switch found := headErr == nil; {
		case found && wrote(write, now):
			return nil
		case found && cond.etag == "":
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

// setUnquotedMatch is SetMatchETag without the quotes, which minio always adds. Header copies the map of
// conditions but not its lists of values, so this one can be changed in place. Were that to end, the
// quotes would stay, and Probe would refuse the server.
func setUnquotedMatch(write *minio.PutObjectOptions, etag string) {
	write.SetMatchETag(etag)
	write.Header()["If-Match"][0] = etag
}

// delay is an empty reader that takes its time.
type delay time.Duration

func (d delay) Read([]byte) (int, error) {
	time.Sleep(time.Duration(d))
	return 0, io.EOF
}

func (s *s3) upload(ctx context.Context, key, path string) error {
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
	return s.explain(s.send(ctx, io.NewSectionReader(f, 0, fi.Size()), func(body io.Reader, size int64, sum string) error {
		_, err := s.api.Load().PutObject(ctx, s.bucket, s.prefix+key, body, size, "", sum, newWrite())
		return err
	}))
}

// send hashes a piece of a file, then has put send it, with retries.
func (s *s3) send(ctx context.Context, piece *io.SectionReader, put func(body io.Reader, size int64, sum string) error) error {
	hash := sha256.New()
	if _, err := io.Copy(hash, piece); err != nil {
		return err
	}
	return s.retry(ctx, func() error {
		// A reader for each try, as a failed request may still be using its own.
		return put(io.NewSectionReader(piece, 0, piece.Size()), piece.Size(), hex.EncodeToString(hash.Sum(nil)))
	})
}

func partBytes(size int64) int64 { return max(minPartBytes, (size+maxParts-1)/maxParts) }

func (s *s3) uploadParts(ctx context.Context, key string, f io.ReaderAt, size int64) (err error) {
	name, write := s.prefix+key, newWrite()
	var upload string
	if err := s.retry(ctx, func() (err error) {
		upload, err = s.api.Load().NewMultipartUpload(ctx, s.bucket, name, write)
		return err
	}); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			// Parts left behind are billed but not listed.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortDeadline)
			defer cancel()
			_ = s.api.Load().AbortMultipartUpload(ctx, s.bucket, name, upload)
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
			return s.send(sending, io.NewSectionReader(f, offset, min(step, size-offset)), func(body io.Reader, size int64, sum string) error {
				part, err := s.api.Load().PutObjectPart(sending, s.bucket, name, upload, i+1, body, size,
					minio.PutObjectPartOptions{Sha256Hex: sum, DisableContentSha256: true})
				parts[i] = minio.CompletePart{PartNumber: i + 1, ETag: part.ETag}
				return err
			})
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	return s.retry(ctx, func() error {
		_, err := s.patientAPI.Load().CompleteMultipartUpload(ctx, s.bucket, name, upload, parts, minio.PutObjectOptions{})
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
