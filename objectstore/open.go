package objectstore

import (
	"crypto/tls"
	"errors"
	"fmt"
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
func openBackend(location string, cfg Config) (backend, error) {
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
