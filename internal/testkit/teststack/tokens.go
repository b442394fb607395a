package teststack

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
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
	"time"
)

// What a TokenServer's tokens say, and a broker must expect.
const (
	TokenIssuer   = "https://issuer.test"
	TokenAudience = "kafka"
)

// A TokenServer is an OAuth server in this process. It issues signed JWTs by the client credentials
// grant. A token's subject is KafkaAdmin, and its audience is the scope that was asked for.
type TokenServer struct {
	KeysURL string // the JWKS, over plain HTTP so that a broker needs no trust store for it

	key          *ecdsa.PrivateKey
	tokens, keys *httptest.Server
	clients      sync.Map // of *TokenClient, by id
}

// A TokenClient is one client of a TokenServer, with faults of its own.
type TokenClient struct {
	URL        string // of the token endpoint
	ID, Secret string

	lifetime time.Duration
	mu       sync.Mutex
	status   int
	issued   []string
	denied   int
}

// StartTokenServer starts a server whose token endpoint has the certificate of certs.
func StartTokenServer(certs *Certs) (*TokenServer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	point, err := key.PublicKey.Bytes() // a tag, then x and y
	if err != nil {
		return nil, err
	}
	s := &TokenServer{key: key}
	s.tokens = httptest.NewUnstartedServer(http.HandlerFunc(s.grant))
	s.tokens.TLS = &tls.Config{Certificates: certs.Client.Certificates}
	s.tokens.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	s.tokens.StartTLS()
	s.keys = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"keys":[{"kty":"EC","crv":"P-256","alg":"ES256","use":"sig","kid":"only","x":%q,"y":%q}]}`,
			base64URL(point[1:33]), base64URL(point[33:]))
	}))
	s.KeysURL = s.keys.URL + "/keys"
	return s, nil
}

// Close stops the server.
func (s *TokenServer) Close() {
	s.tokens.Close()
	s.keys.Close()
}

// NewClient registers a client whose tokens last for lifetime, which is whole seconds.
func (s *TokenServer) NewClient(lifetime time.Duration) *TokenClient {
	// The secret has characters that must be escaped.
	c := &TokenClient{URL: s.tokens.URL + "/token", ID: rand.Text(), Secret: rand.Text() + "+/ :%é", lifetime: lifetime}
	s.clients.Store(c.ID, c)
	return c
}

// Fail answers the client's requests with an HTTP status, or with tokens again if it is 0.
func (c *TokenClient) Fail(status int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = status
}

// Issued returns the tokens that the client has been given.
func (c *TokenClient) Issued() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.issued)
}

// Denied counts the client's requests that got no token.
func (c *TokenClient) Denied() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.denied
}

// Leaked reports whether text holds the client's secret or one of its tokens.
func (c *TokenClient) Leaked(text string) bool {
	unescaped, _, _ := strings.Cut(c.Secret, "+")
	return slices.ContainsFunc(append(c.Issued(), unescaped), func(secret string) bool { return strings.Contains(text, secret) })
}

func (s *TokenServer) grant(w http.ResponseWriter, r *http.Request) {
	id, secret := r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	if user, password, ok := r.BasicAuth(); ok {
		id, _ = url.QueryUnescape(user)
		secret, _ = url.QueryUnescape(password)
	}
	deny := func(status int, code string) {
		w.WriteHeader(status)
		// As careless as the worst of real servers.
		_ = json.NewEncoder(w).Encode(map[string]string{"error": code, "error_description": "the secret was " + secret})
	}
	found, _ := s.clients.Load(id)
	c, known := found.(*TokenClient)
	if !known {
		deny(http.StatusUnauthorized, "invalid_client")
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.status != 0:
		deny(c.status, "temporarily_unavailable")
	case secret != c.Secret:
		deny(http.StatusUnauthorized, "invalid_client")
	case r.PostFormValue("grant_type") != "client_credentials":
		deny(http.StatusBadRequest, "unsupported_grant_type")
	default:
		token := s.sign(r.PostFormValue("scope"), c.lifetime)
		c.issued = append(c.issued, token)
		fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","expires_in":%d}`, token, int(c.lifetime.Seconds()))
		return
	}
	c.denied++
}

func (s *TokenServer) sign(audience string, lifetime time.Duration) string {
	now := time.Now().Unix()
	// The expiry is rounded up, so that the token lasts as long as expires_in says.
	claims := fmt.Sprintf(`{"iss":%q,"aud":%q,"sub":%q,"iat":%d,"exp":%d}`, TokenIssuer, audience, KafkaAdmin, now, now+1+int64(lifetime.Seconds()))
	text := base64URL([]byte(`{"alg":"ES256","typ":"JWT","kid":"only"}`)) + "." + base64URL([]byte(claims))
	digest := sha256.Sum256([]byte(text))
	r, v, err := ecdsa.Sign(rand.Reader, s.key, digest[:])
	if err != nil {
		panic(err)
	}
	return text + "." + base64URL(append(r.FillBytes(make([]byte, 32)), v.FillBytes(make([]byte, 32))...))
}

func base64URL(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }
