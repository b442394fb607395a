package stream

import (
	"cmp"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

type mskVectors struct {
	Tokens []struct {
		Region, URL  string
		Time         time.Time
		AccessKey    string `json:"access_key"`
		SecretKey    string `json:"secret_key"`
		SessionToken string `json:"session_token"`
	}
	Regions map[string]string
}

func readMSKVectors(t *testing.T) (v mskVectors) {
	must.OK(t, json.Unmarshal(must.Get(os.ReadFile("testdata/msk.json")), &v))
	if len(v.Tokens) == 0 || len(v.Regions) == 0 {
		t.Fatal("no vectors")
	}
	return v
}

func urlInToken(value string) *url.URL {
	return must.Get(url.Parse(string(must.Get(base64.RawURLEncoding.DecodeString(value)))))
}

func TestMSKTokensMatchThoseOfAWSsSigner(t *testing.T) {
	for _, v := range readMSKVectors(t).Tokens {
		keys := credentials.Value{AccessKeyID: v.AccessKey, SecretAccessKey: v.SecretKey, SessionToken: v.SessionToken}
		made := must.Get(mskToken(keys, v.Region, v.Time.In(time.FixedZone("east", 9*3600))))
		got, want := urlInToken(made.AccessToken), must.Get(url.Parse(v.URL))
		params := want.Query()
		params.Set("User-Agent", "cairn")
		if !reflect.DeepEqual(got.Query(), params) || got.Scheme != want.Scheme || got.Host != want.Host || got.Path != want.Path {
			t.Errorf("got  %s\nwant %s", got, want)
		}
		keys.Expiration = v.Time.Add(time.Minute)
		if !made.Expiry.Equal(v.Time.Add(15*time.Minute)) || !must.Get(mskToken(keys, v.Region, v.Time)).Expiry.Equal(keys.Expiration) {
			t.Error("a token must last 15 minutes, and no longer than its keys")
		}
	}
}

func TestMSKRegion(t *testing.T) {
	t.Setenv("AWS_DEFAULT_REGION", "us-west-1")
	for _, variable := range []string{"", "us-west-2"} {
		t.Setenv("AWS_REGION", variable)
		for broker, named := range readMSKVectors(t).Regions {
			for _, given := range []string{"", "sa-east-1"} {
				got, err := mskRegion(Config{Brokers: []string{broker}, AWS: AWS{Region: given}})
				if want := cmp.Or(given, named, variable, "us-west-1"); got != want {
					t.Errorf("%s is in %q (%v), want %q", broker, got, err, want)
				}
			}
		}
	}
}

func TestMSKSignInWithTheUsualVariables(t *testing.T) {
	t.Setenv("AWS_REGION", "eu-west-3")
	t.Setenv("AWS_ACCESS_KEY_ID", "TESTKEY")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "hunter2")
	t.Setenv("AWS_SESSION_TOKEN", "session")
	web := httptest.NewTLSServer(nil) // only for its loopback certificate
	trusting := web.Client().Transport.(*http.Transport).TLSClientConfig
	web.Close()
	b := startBearerBroker(t, 0, kfake.TLS(&tls.Config{Certificates: web.TLS.Certificates}))
	must.OK(t, connect(t, Config{Brokers: b.addrs, TLS: trusting, Mechanism: "aws-msk-iam"}).Ping(t.Context()))

	got := strings.TrimSuffix(strings.TrimPrefix(b.signIns()[0], "n,,\x01auth=Bearer "), "\x01\x01")
	signed := must.Get(time.Parse("20060102T150405Z", urlInToken(got).Query().Get("X-Amz-Date")))
	want := must.Get(mskToken(credentials.Value{AccessKeyID: "TESTKEY", SecretAccessKey: "hunter2", SessionToken: "session"}, "eu-west-3", signed))
	if got != want.AccessToken {
		t.Errorf("got  %s\nwant %s", urlInToken(got), urlInToken(want.AccessToken))
	}
}
