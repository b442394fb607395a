package objectstore_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// offline denies every request, and sends nothing anywhere.
type offline struct{ requests int }

func (o *offline) RoundTrip(*http.Request) (*http.Response, error) {
	o.requests++
	denial := httptest.NewRecorder()
	denial.WriteHeader(http.StatusForbidden)
	return denial.Result(), nil
}

func TestKnownServicesAreRefusedByNameBeforeAnyRequest(t *testing.T) {
	const google, express, asked = "Google Cloud Storage", "S3 Express", "denied access"
	for _, c := range []struct{ bucket, endpoint, want string }{
		{"bucket", "storage.googleapis.com", google},
		{"bucket", "https://Storage.GoogleAPIs.com.:443", google},
		{"bucket", "storage.europe-west3.rep.googleapis.com", google},
		{"bucket--use1-az4--x-s3", "s3.amazonaws.com", express},
		{"point--use1-az4--xa-s3", "s3.amazonaws.com", express},
		{"bucket", "s3express-use1-az4.us-east-1.amazonaws.com", express},
		{"bucket", "s3.amazonaws.com", asked},
		{"bucket", "not-googleapis.com", asked},
		{"my-x-s3", "s3express-test.example", asked},
	} {
		network := new(offline)
		cfg := objectstore.Config{Endpoint: c.endpoint, Region: "us-east-1", AccessKey: "id", SecretKey: "secret"}
		s, err := objectstore.OpenS3Through(c.bucket, cfg, network)
		if err == nil {
			err = objectstore.Probe(t.Context(), s)
		}
		must.Say(t, err, c.want)
		if (network.requests > 0) != (c.want == asked) {
			t.Errorf("%s at %s got %d requests", c.bucket, c.endpoint, network.requests)
		}
	}
	_, err := objectstore.Open("gs://bucket", objectstore.Config{})
	must.Say(t, err, google)
}
