package objectstore

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/cairn-search/cairn/internal/retry"
)

const (
	// A failing server gets maxTries, which take about a second. Longer outages are the caller's to wait for.
	maxTries = 7
	// A busy one is asked again for throttlePatience. R2 takes one write a second to a key, and that time
	// serves a queue of writers.
	throttlePatience = 30 * time.Second
)

// retry runs try again after a transient failure, though only once if it stalled. It also follows a
// server that names another region.
func (s *s3) retry(ctx context.Context, try func() error) error {
	start, failures, moved := time.Now(), 0, false
	return retry.Quick.Do(ctx, func(err error) bool {
		switch res := reply(err); {
		case wrongRegion(res) && res.Region != "" && !moved:
			moved = true
			return s.setRegion(res.Region) == nil
		case throttled(res):
			return time.Since(start) < throttlePatience
		}
		failures++
		return transient(err) && failures < maxTries && (failures == 1 || time.Since(start) < stallTimeout)
	}, try)
}

// reply returns the server's answer within err, or zero if there was none.
func reply(err error) minio.ErrorResponse {
	res, _ := errors.AsType[minio.ErrorResponse](err)
	return res
}

func throttled(res minio.ErrorResponse) bool {
	return res.StatusCode == http.StatusTooManyRequests || res.StatusCode == http.StatusServiceUnavailable || res.Code == "SlowDown"
}

// wrongRegion reports whether an answer may mean that the bucket is not in the request's region.
func wrongRegion(res minio.ErrorResponse) bool {
	switch res.StatusCode {
	case http.StatusMovedPermanently, http.StatusTemporaryRedirect:
		return true
	case http.StatusBadRequest:
		// An answer to HEAD has no body, so minio makes its status line the code.
		return strings.HasPrefix(res.Code, "400") || strings.Contains(res.Code, "Region") ||
			res.Code == minio.AuthorizationHeaderMalformed || res.Code == "IllegalLocationConstraintException"
	}
	return false
}

func transient(err error) bool {
	if errors.Is(err, context.Canceled) || tlsRefused(err) {
		return false
	}
	if res := reply(err); res.StatusCode != 0 {
		switch res.Code {
		case "InternalError", "RequestTimeout", "ConditionalRequestConflict", "ConcurrentModification", "OperationAborted":
			return true
		case "ExistingObjectIsDirectory":
			// versitygw says this when a write races with the removal of its emptied folder.
			return true
		}
		return throttled(res) || res.StatusCode == http.StatusRequestTimeout ||
			(res.StatusCode >= 500 && res.StatusCode != http.StatusNotImplemented)
	}
	_, inRequest := errors.AsType[*url.Error](err)
	_, inBody := errors.AsType[*net.OpError](err)
	return inRequest || inBody || errors.Is(err, io.ErrUnexpectedEOF)
}

// tlsRefused reports whether one side would not have the other's TLS, which no retry mends.
func tlsRefused(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	op, ok := errors.AsType[*net.OpError](err)
	alert := ok && op.Op == "remote error"
	return untrusted || notTLS || alert || errors.Is(err, http.ErrSchemeMismatch)
}

// mayHaveLanded reports whether a write that failed with err could have taken effect.
func mayHaveLanded(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return false
	}
	status := reply(err).StatusCode
	return status < 300 || status >= 500
}

// unavailable makes an error match ErrUnavailable, and leaves its text alone.
type unavailable struct{ error }

func (u unavailable) Unwrap() []error { return []error{u.error, ErrUnavailable} }

// explain turns a server's answer into this package's terms.
func (s *s3) explain(err error) error {
	if transient(err) {
		return unavailable{s.describe(err)}
	}
	return s.describe(err)
}

func (s *s3) describe(err error) error {
	res := reply(err)
	// A proxy may answer with a whole page.
	answer := fmt.Sprintf("S3 answered %d %s: %.200s", res.StatusCode, res.Code, strings.Join(strings.Fields(res.Message), " "))
	switch {
	case res.StatusCode == 0, errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return err
	case res.Code == minio.NoSuchKey:
		return ErrNotFound
	case res.StatusCode == http.StatusNotModified:
		return ErrNotModified
	case res.Code == minio.NoSuchBucket:
		return fmt.Errorf("the bucket %q does not exist at %s", s.bucket, s.endpoint.Host)
	case res.Code == "SignatureDoesNotMatch": // which is all that some servers say of a wrong region
		return fmt.Errorf("S3 denied access to the bucket %q (%s); check the keys and --s3-region", s.bucket, res.Code)
	case res.StatusCode == http.StatusForbidden:
		return fmt.Errorf("S3 denied access to the bucket %q (%s); check the keys and their permissions", s.bucket, res.Code)
	case wrongRegion(res):
		return fmt.Errorf("%s; check that --s3-region or AWS_REGION is the bucket's region, and that the endpoint serves it", answer)
	case !s.hasRegion.Load() && !transient(err): // the refusal may be of GetBucketLocation
		return fmt.Errorf("%s; if the server cannot tell the bucket's region, give it with --s3-region", answer)
	}
	return errors.New(answer)
}
