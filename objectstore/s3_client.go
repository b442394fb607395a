package objectstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	dialTimeout = 10 * time.Second
	// A request fails once no byte has moved for stallTimeout. Some servers
	// are silent for as long as they take to join an upload's parts.
	stallTimeout     = 30 * time.Second
	joinStallTimeout = 15 * time.Minute
	maxTries         = 6
)

func openS3(location string, cfg Config) (Store, error) {
	if authority, _, _ := strings.Cut(location, "@"); authority != location && strings.Contains(authority, ":") {
		return nil, errors.New("an S3 location takes no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	bucket, prefix, _ := strings.Cut(location, "/")
	if err := s3utils.CheckValidBucketName(bucket); err != nil || strings.Contains(bucket, ":") {
		return nil, errors.New("an S3 location is s3://bucket/prefix, with a valid bucket name; the server's address is a separate setting")
	}
	prefix = strings.TrimRight(prefix, "/")
	if prefix != "" {
		if err := checkKey(prefix); err != nil {
			return nil, fmt.Errorf("the prefix after the bucket: %w", err)
		}
		prefix += "/"
	}
	endpoint, err := parseEndpoint(cmp.Or(cfg.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	creds, err := s3Credentials(cfg)
	if err != nil {
		return nil, err
	}
	connect := func(stall time.Duration) (*minio.Core, error) {
		return minio.NewCore(endpoint.Host, &minio.Options{
			Creds:     creds,
			Secure:    endpoint.Scheme == "https",
			Region:    cmp.Or(cfg.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
			Transport: newTransport(cfg.TLS, stall),
			// A retry that we cannot see would turn our own write into a conflict.
			MaxRetries: 1,
		})
	}
	s := &s3{bucket: bucket, prefix: prefix}
	if s.api, err = connect(stallTimeout); err != nil {
		return nil, err
	}
	if s.patientAPI, err = connect(joinStallTimeout); err != nil {
		return nil, err
	}
	return s, nil
}

func parseEndpoint(endpoint string) (*url.URL, error) {
	if !strings.Contains(endpoint, "://") {
		endpoint = "https://" + endpoint
	}
	u, err := url.Parse(endpoint)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.User != nil ||
		strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		// Not quoted: it may hold a password.
		return nil, errors.New("the S3 endpoint must look like https://host:port or http://host:port, with no user or path")
	}
	return u, nil
}

func s3Credentials(cfg Config) (*credentials.Credentials, error) {
	if cfg.InstanceRole {
		return credentials.NewIAM(""), nil
	}
	if cfg.AccessKey == "" && cfg.SecretKey == "" {
		cfg.AccessKey, cfg.SecretKey = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY")
		cfg.SessionToken = os.Getenv("AWS_SESSION_TOKEN")
	}
	if cfg.AccessKey == "" || cfg.SecretKey == "" {
		return nil, errors.New("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ask for the instance role")
	}
	return credentials.NewStaticV4(cfg.AccessKey, cfg.SecretKey, cfg.SessionToken), nil
}

func newTransport(tlsConfig *tls.Config, stall time.Duration) *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, addr)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn, stall}, nil
		},
		TLSClientConfig:     tlsConfig.Clone(),
		TLSHandshakeTimeout: dialTimeout,
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     stallTimeout / 2,
		DisableCompression:  true,
	}
}

// watchedConn fails when it makes no progress in either direction, which suits
// a transfer of any size where a fixed timeout would not.
type watchedConn struct {
	net.Conn
	stall time.Duration
}

func (c watchedConn) Read(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall)) // fails only if the read will
	return c.Conn.Read(b)
}

func (c watchedConn) Write(b []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall))
	return c.Conn.Write(b)
}

// retry runs try again after a transient failure, for a few seconds, or once
// more if it stalled.
func retry(ctx context.Context, try func() error) error {
	start := time.Now()
	for n, backoff := 1, 20*time.Millisecond; ; n, backoff = n+1, 2*backoff {
		err := try()
		if err == nil || !transient(err) || n == maxTries || (n > 1 && time.Since(start) > stallTimeout) {
			return err
		}
		if !pause.For(ctx, backoff+rand.N(backoff)) {
			return ctx.Err()
		}
	}
}

// reply returns the server's answer within err, or zero if there was none.
func reply(err error) minio.ErrorResponse {
	res, _ := errors.AsType[minio.ErrorResponse](err)
	return res
}

func transient(err error) bool {
	if res := reply(err); res.StatusCode != 0 {
		switch res.Code {
		case "InternalError", "SlowDown", "RequestTimeout", "ConditionalRequestConflict", "OperationAborted":
			return true
		case "ExistingObjectIsDirectory":
			// versitygw says this when a write races with the removal of its emptied folder.
			return true
		}
		return res.StatusCode == http.StatusRequestTimeout || res.StatusCode == http.StatusTooManyRequests ||
			(res.StatusCode >= 500 && res.StatusCode != http.StatusNotImplemented)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, http.ErrSchemeMismatch) {
		return false
	}
	_, inRequest := errors.AsType[*url.Error](err)
	_, inBody := errors.AsType[*net.OpError](err)
	return inRequest || inBody || errors.Is(err, io.ErrUnexpectedEOF)
}

// mayHaveLanded reports whether a write that failed with err could have taken effect.
func mayHaveLanded(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return false
	}
	status := reply(err).StatusCode
	return status < 400 || status >= 500
}
