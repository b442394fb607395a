//go:build integration

package signin

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// What a tokenServer's tokens say, and a broker must expect.
const (
	tokenIssuer   = "https://issuer.test"
	tokenAudience = "kafka"
)

// A tokenServer is an OAuth server in this process. It issues signed JWTs by the client credentials
// grant. A token's subject is KafkaAdmin, and its audience is the scope that was asked for.
type tokenServer struct {
	KeysURL string // the JWKS, over plain HTTP so that a broker needs no trust store for it

	key          *rsa.PrivateKey
	tokens, keys *httptest.Server
	clients      sync.Map // of *tokenClient, by id
}

// A tokenClient is one client of a tokenServer, with faults of its own.
type tokenClient struct {
	URL        string // of the token endpoint
	ID, Secret string

	lifetime       time.Duration
	status, denied atomic.Int32
	issued         sync.Map // the tokens are its keys
}

// startTokenServer starts a server whose token endpoint has the certificate of certs.
func startTokenServer(certs *teststack.Certs) *tokenServer {
	s := &tokenServer{key: must.Get(rsa.GenerateKey(rand.Reader, 2048))}
	s.tokens = httptest.NewUnstartedServer(http.HandlerFunc(s.grant))
	s.tokens.TLS = &tls.Config{Certificates: certs.Client.Certificates}
	s.tokens.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	s.tokens.StartTLS()
	s.keys = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"keys":[{"kty":"RSA","alg":"RS256","use":"sig","kid":"only","e":"AQAB","n":%q}]}`, base64URL(s.key.N.Bytes()))
	}))
	s.KeysURL = s.keys.URL + "/keys"
	return s
}

// Close stops the server.
func (s *tokenServer) Close() {
	s.tokens.Close()
	s.keys.Close()
}

// NewClient registers a client whose tokens last for lifetime, which is whole seconds.
func (s *tokenServer) NewClient(lifetime time.Duration) *tokenClient {
	// The secret has characters that must be escaped.
	c := &tokenClient{URL: s.tokens.URL + "/token", ID: rand.Text(), Secret: rand.Text() + "+/ :%é", lifetime: lifetime}
	s.clients.Store(c.ID, c)
	return c
}

// Fail answers the client's requests with an HTTP status, or with tokens again if it is 0.
func (c *tokenClient) Fail(status int) { c.status.Store(int32(status)) }

// Issued returns the tokens that the client has been given.
func (c *tokenClient) Issued() (tokens []string) {
	for token := range c.issued.Range {
		tokens = append(tokens, token.(string))
	}
	return tokens
}

// Denied counts the client's requests that got no token.
func (c *tokenClient) Denied() int { return int(c.denied.Load()) }

// Leaked reports whether text holds the client's secret or one of its tokens.
func (c *tokenClient) Leaked(text string) bool {
	unescaped, _, _ := strings.Cut(c.Secret, "+")
	return slices.ContainsFunc(append(c.Issued(), unescaped), func(secret string) bool { return strings.Contains(text, secret) })
}

func (s *tokenServer) grant(w http.ResponseWriter, r *http.Request) {
	id, secret := r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	if user, password, ok := r.BasicAuth(); ok {
		id, _ = url.QueryUnescape(user)
		secret, _ = url.QueryUnescape(password)
	}
	w.Header().Set("Content-Type", "application/json")
	deny := func(status int, code string) {
		w.WriteHeader(status)
		// As careless as the worst of real servers.
		_ = json.NewEncoder(w).Encode(map[string]string{"error": code, "error_description": "the secret was " + secret})
	}
	found, _ := s.clients.Load(id)
	c, known := found.(*tokenClient)
	if !known {
		deny(http.StatusUnauthorized, "invalid_client")
		return
	}
	switch status := int(c.status.Load()); {
	case status != 0:
		deny(status, "temporarily_unavailable")
	case secret != c.Secret:
		deny(http.StatusUnauthorized, "invalid_client")
	case r.PostFormValue("grant_type") != "client_credentials":
		deny(http.StatusBadRequest, "unsupported_grant_type")
	default:
		token := s.sign(r.PostFormValue("scope"), c.lifetime)
		c.issued.Store(token, true)
		fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","expires_in":%d}`, token, int(c.lifetime.Seconds()))
		return
	}
	c.denied.Add(1)
}

func (s *tokenServer) sign(audience string, lifetime time.Duration) string {
	now := time.Now().Unix()
	// The expiry is rounded up, so that the token lasts as long as expires_in says.
	claims := fmt.Sprintf(`{"iss":%q,"aud":%q,"sub":%q,"jti":%q,"iat":%d,"exp":%d}`,
		tokenIssuer, audience, teststack.KafkaAdmin, rand.Text(), now, now+1+int64(lifetime.Seconds()))
	text := base64URL([]byte(`{"alg":"RS256","typ":"JWT","kid":"only"}`)) + "." + base64URL([]byte(claims))
	digest := sha256.Sum256([]byte(text))
	return text + "." + base64URL(must.Get(rsa.SignPKCS1v15(nil, s.key, crypto.SHA256, digest[:])))
}

func base64URL(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }
