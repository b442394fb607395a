package stream

import (
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// bearerBroker is a broker whose side of OAUTHBEARER is scripted.
type bearerBroker struct {
	addrs []string

	mu       sync.Mutex
	revoked  string // a token that it refuses
	messages []string
}

func startBearerBroker(t *testing.T, session time.Duration, opts ...kfake.Opt) *bearerBroker {
	cluster := startCluster(t, opts...)
	b := &bearerBroker{addrs: cluster.ListenAddrs()}
	cluster.ControlKey(int16(kmsg.SASLHandshake), func(req kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		return req.ResponseKind(), nil, true
	})
	cluster.ControlKey(int16(kmsg.SASLAuthenticate), func(req kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		b.mu.Lock()
		defer b.mu.Unlock()
		res := req.ResponseKind().(*kmsg.SASLAuthenticateResponse)
		message := string(req.(*kmsg.SASLAuthenticateRequest).SASLAuthBytes)
		switch {
		case message == "\x01":
			res.ErrorCode, res.ErrorMessage = int16(kafka.SASLAuthenticationFailed), new("no good: "+b.revoked)
			return res, nil, true
		case strings.Contains(message, "Bearer "+b.revoked+"\x01"):
			res.SASLAuthBytes = []byte(`{"status":"invalid_token"}`)
		default:
			res.SessionLifetimeMillis = session.Milliseconds()
		}
		b.messages = append(b.messages, message)
		return res, nil, true
	})
	return b
}

func (b *bearerBroker) revoke(token string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.revoked = token
}

func (b *bearerBroker) signIns() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.messages)
}

func oauthAt(t *testing.T, handler http.HandlerFunc) Config {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		handler(w, r)
	}))
	t.Cleanup(server.Close)
	return Config{Mechanism: "OAuthBearer", OAuth: OAuth{URL: server.URL + "/token?key=hunter2", ClientID: "me", ClientSecret: "hunter2"}}
}

// numberedTokens issues hunter1, hunter2 and so on.
func numberedTokens(t *testing.T, b *bearerBroker) Config {
	var issued atomic.Int32
	cfg := oauthAt(t, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"access_token":"hunter%d","expires_in":3600}`, issued.Add(1))
	})
	cfg.Brokers = b.addrs
	return cfg
}

func wantNoSecret(t *testing.T, err error) {
	t.Helper()
	if err != nil && strings.Contains(err.Error(), "hunter") {
		t.Errorf("the error shows a secret: %v", err)
	}
}

func TestBadSignInSettings(t *testing.T) {
	for _, name := range []string{"AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} {
		t.Setenv(name, "")
	}
	oauth := func(url string, extensions map[string]string) Config {
		return Config{Mechanism: "oauthbearer", OAuth: OAuth{URL: url, ClientID: "me", ClientSecret: "hunter2", Extensions: extensions}}
	}
	const good = "https://127.0.0.1/token"
	for _, c := range []struct {
		want string
		cfg  Config
	}{
		{"needs a token URL", oauth("", nil)},
		{"must look like", oauth("127.0.0.1/token", nil)},
		{"must look like", oauth("https://me:hunter2@127.0.0.1/token", nil)},
		{"SASL extension", oauth(good, map[string]string{"auth": "hunter2"})},
		{"SASL extension", oauth(good, map[string]string{"pool_id": "a"})},
		{"SASL extension", oauth(good, map[string]string{"pool": "a\x01b"})},
		{"SASL extension", oauth(good, map[string]string{"pool": ""})},
		{"that takes one", Config{Mechanism: "oauthbearer", User: "me", Password: "hunter2"}},
		{"mechanism oauthbearer", Config{OAuth: OAuth{ClientSecret: "hunter2"}}},
		{"mechanism aws-msk-iam", Config{AWS: AWS{Region: "us-east-1"}}},
		{"needs TLS", Config{Mechanism: "aws-msk-iam"}},
		{"region", Config{Mechanism: "aws-msk-iam", TLS: &tls.Config{}}},
		{"region", Config{Mechanism: "aws-msk-iam", TLS: &tls.Config{}, AWS: AWS{Region: "us-east-1a"}}},
		{"AWS_ACCESS_KEY_ID", Config{Mechanism: "aws-msk-iam", TLS: &tls.Config{}, AWS: AWS{Region: "us-east-1"}}},
	} {
		_, err := mechanism(c.cfg)
		must.Say(t, err, c.want)
		wantNoSecret(t, err)
	}
}

func TestAConnectionIsNotUsedPastItsSession(t *testing.T) {
	b := startBearerBroker(t, time.Millisecond)
	cfg := numberedTokens(t, b)
	cfg.OAuth.Extensions = map[string]string{"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}
	c := connect(t, cfg)
	// This broker never hangs up, so only the client can decide to sign in again.
	must.Eventually(t, "it signs in again and again", func() bool {
		must.OK(t, c.Ping(t.Context()))
		return len(b.signIns()) > 10
	})
	for _, got := range b.signIns() {
		if want := "n,,\x01auth=Bearer hunter1\x01identityPoolId=pool-2\x01logicalCluster=lkc-1\x01\x01"; got != want {
			t.Fatalf("it sent %q, want %q", got, want)
		}
	}
}

func TestABrokerRefusesAToken(t *testing.T) {
	b := startBearerBroker(t, time.Millisecond)
	c := connect(t, numberedTokens(t, b))
	b.revoke("hunter1")
	err := c.Ping(t.Context())
	must.Be(t, err, kafka.SASLAuthenticationFailed, "refused the token: no good")
	wantNoSecret(t, err)
	must.Eventually(t, "a second token is tried", func() bool { return c.Ping(t.Context()) == nil })

	// One that has worked is replaced without a failed call.
	b.revoke("hunter2")
	must.Eventually(t, "a third token is tried", func() bool {
		must.OK(t, c.Ping(t.Context()))
		return strings.Contains(strings.Join(b.signIns(), ""), "hunter3")
	})
}

func TestTokenServerReplies(t *testing.T) {
	for _, c := range []struct {
		status   int
		body     string
		lifetime time.Duration
		want     string
		passing  bool
	}{
		{status: 200, body: `{"access_token":"a","expires_in":3600}`, lifetime: time.Hour},
		{status: 200, body: `{"access_token":"a","expires_in":"3600"}`, lifetime: time.Hour},
		{status: 200, body: `{"access_token":"a","expires_in":1000000000000000000}`, lifetime: math.MaxInt32 * time.Second},
		{status: 200, body: `{"access_token":"a"}`, lifetime: assumedLifetime},
		{status: 200, body: `{"access_token":"hunter2\u0001"}`, want: "sent no token"},
		{status: 200, body: `<html>hunter2`, want: "check the token URL"},
		{status: 307, want: "HTTP 307"},
		{status: 404, want: "check the token URL"},
		{status: 401, body: `{"error":"invalid_client","error_description":"hunter2"}`, want: "HTTP 401, invalid_client"},
		{status: 400, body: `{"error":"hunter2"}`, want: "check the client id, secret and scope"},
		{status: 429, want: "HTTP 429", passing: true},
		{status: 503, body: "hunter2", want: "HTTP 503", passing: true},
		{status: 200, body: `{"access_token":"hunter2`, want: "broke off", passing: true},
		{want: "cannot reach the token server", passing: true},
	} {
		cfg := oauthAt(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/token" {
				t.Error("it followed a redirect")
			}
			if c.status == 0 {
				panic(http.ErrAbortHandler)
			}
			if c.want == "broke off" {
				w.Header().Set("Content-Length", "1000")
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		})
		got, err := must.Get(mechanism(cfg)).(*bearer).tokens.get(t.Context())
		if c.want == "" {
			must.OK(t, err)
			if left := time.Until(got.Expiry); (left - c.lifetime).Abs() > 2*time.Minute {
				t.Errorf("%s lasts %v, want %v", c.body, left, c.lifetime)
			}
			continue
		}
		must.Say(t, err, c.want)
		wantNoSecret(t, err)
		if errors.Is(err, ErrUnreachable) != c.passing {
			t.Errorf("%v: passing is not %v", err, c.passing)
		}
	}
}

func TestATokenServerThatWantsTheSecretInTheForm(t *testing.T) {
	cfg := oauthAt(t, func(w http.ResponseWriter, r *http.Request) {
		r.ParseForm()
		if r.Header.Get("Authorization") != "" || r.PostForm.Encode() != "client_id=me&client_secret=hunter2&grant_type=client_credentials&scope=a+b" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		fmt.Fprint(w, `{"access_token":"a"}`)
	})
	cfg.OAuth.Scope = "a b"
	_, _, err := must.Get(mechanism(cfg)).Start(t.Context())
	must.OK(t, err)
}
