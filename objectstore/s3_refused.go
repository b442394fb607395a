package objectstore

import (
	"fmt"
	"net/url"
	"strings"
)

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
