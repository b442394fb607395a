package objectstore

import (
	"crypto/tls"
	"net/http"
	"time"
)

// OpenS3Through opens "bucket/prefix" with a transport that stands in for the network.
func OpenS3Through(location string, cfg Config, transport http.RoundTripper) (Store, error) {
	bucket, err := openS3(location, cfg, func(*tls.Config, time.Duration) http.RoundTripper { return transport })
	return checked{bucket}, err
}
