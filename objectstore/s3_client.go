package objectstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	dialTimeout = 10 * time.Second
	// A request fails once no byte has moved for stallTimeout. Some servers
	// are silent for as long as they take to join an upload's parts.
	stallTimeout     = 30 * time.Second
	joinStallTimeout = 15 * time.Minute
)

func openS3(location string, cfg Config, transport func(*tls.Config, time.Duration) http.RoundTripper) (backend, error) {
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
	if isExpress(endpoint, bucket) {
		return nil, errExpress
	}
	creds, err := s3Credentials(cfg)
	if err != nil {
		return nil, err
	}
	s := &s3{
		endpoint: endpoint, bucket: bucket, prefix: prefix, creds: creds,
		transport: transport(cfg.TLS, stallTimeout), patientTransport: transport(cfg.TLS, joinStallTimeout),
	}
	return s, s.setRegion(cmp.Or(cfg.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")))
}

// setRegion signs later requests for region. If that is empty, minio asks the server, and takes
// us-east-1 if the question is denied.
func (s *s3) setRegion(region string) error {
	connect := func(client *atomic.Pointer[minio.Core], transport http.RoundTripper) error {
		core, err := minio.NewCore(s.endpoint.Host, &minio.Options{
			Creds: s.creds, Secure: s.endpoint.Scheme == "https", Region: region, Transport: transport,
			// A retry that we cannot see would turn our own write into a conflict.
			MaxRetries: 1,
		})
		if err == nil {
			client.Store(core)
		}
		return err
	}
	s.hasRegion.Store(region != "")
	return cmp.Or(connect(&s.api, s.transport), connect(&s.patientAPI, s.patientTransport))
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

func newTransport(tlsConfig *tls.Config, stall time.Duration) http.RoundTripper {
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

// The services that are known not to do what a Store must. See docs/stores.md.
var (
	errGoogle  = fmt.Errorf("%w: Google Cloud Storage ignores If-Match and If-None-Match on writes", ErrUnsafe)
	errExpress = fmt.Errorf("%w; use a general purpose bucket", errListing)
)

func isGoogle(endpoint *url.URL) bool {
	return strings.HasSuffix(hostName(endpoint), ".googleapis.com")
}

// isExpress knows a directory bucket by the suffixes that AWS keeps for them and their access points.
func isExpress(endpoint *url.URL, bucket string) bool {
	host := hostName(endpoint)
	return strings.HasSuffix(bucket, "--x-s3") || strings.HasSuffix(bucket, "--xa-s3") ||
		(strings.HasPrefix(host, "s3express-") && strings.Contains(host, ".amazonaws.com"))
}

func hostName(endpoint *url.URL) string {
	return strings.TrimSuffix(strings.ToLower(endpoint.Hostname()), ".")
}
