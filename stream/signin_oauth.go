package stream

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/segmentio/kafka-go/sasl"
)

const (
	maxTokenReply = 1 << 20
	// assumedLifetime is for a token that comes with none. Few servers issue shorter ones.
	assumedLifetime = 5 * time.Minute
)

// What RFC 7628 lets a client send.
var (
	extensionKey   = regexp.MustCompile(`^[A-Za-z]+$`)
	extensionValue = regexp.MustCompile(`^[ -~]+$`)
	tokenValue     = regexp.MustCompile(`^[!-~]+$`)
)

// oauthErrors are the codes of RFC 6749. Nothing else in a token server's reply is ever quoted,
// since some repeat the request, secret included.
var oauthErrors = []string{
	"invalid_request", "invalid_client", "invalid_grant", "invalid_scope",
	"unauthorized_client", "unsupported_grant_type", "access_denied",
}

func (o OAuth) given() bool {
	return o.URL+o.ClientID+o.ClientSecret+o.Scope != "" || len(o.Extensions) > 0 || o.TLS != nil
}

func oauthMechanism(cfg Config) (sasl.Mechanism, error) {
	o := cfg.OAuth
	if o.URL == "" || o.ClientID == "" || o.ClientSecret == "" {
		return nil, errors.New("SASL oauthbearer needs a token URL, a client id and a client secret")
	}
	u, err := url.Parse(o.URL)
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "" || u.User != nil {
		// Not quoted: it may hold a password.
		return nil, errors.New("the token URL must look like https://host/path, with no user or password")
	}
	var extensions strings.Builder
	for _, key := range slices.Sorted(maps.Keys(o.Extensions)) {
		value := o.Extensions[key]
		if key == "auth" || !extensionKey.MatchString(key) || !extensionValue.MatchString(value) {
			return nil, errors.New(`a SASL extension is key=value, with a key of letters other than "auth", and a value of printable ASCII`)
		}
		extensions.WriteString(key + "=" + value + bearerSeparator)
	}
	server := &tokenServer{
		OAuth: o,
		name:  "the token server at " + u.Scheme + "://" + u.Host + u.EscapedPath(),
		client: &http.Client{
			Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: o.TLS.Clone(), DisableKeepAlives: true},
			// A redirect would take the secret to a server that the user did not name.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	return &bearer{
		tokens:     newTokenCache(server.name, server.token, cfg.Logger),
		extensions: extensions.String(),
		advice:     "check the scope, the extensions, and the issuer and audience that the broker expects",
	}, nil
}

// tokenServer issues tokens by the client credentials grant (RFC 6749, section 4.4).
type tokenServer struct {
	OAuth
	name   string
	client *http.Client
}

type tokenReply struct {
	status      int
	AccessToken string      `json:"access_token"`
	ExpiresIn   json.Number `json:"expires_in"` // some servers put it in quotes
	Error       string      `json:"error"`
}

func (s *tokenServer) token(ctx context.Context) (*token, error) {
	asked := time.Now()
	reply, err := s.ask(ctx, true)
	if err == nil && (reply.status == http.StatusBadRequest || reply.status == http.StatusUnauthorized) {
		// A client may be registered to send its secret in the form, and not in a header.
		reply, err = s.ask(ctx, false)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, fmt.Errorf("%s is not trusted: %v", s.name, err)
	}
	if err != nil {
		return nil, passing{fmt.Errorf("cannot reach %s: %v", s.name, err)}
	}
	answer := fmt.Sprintf("HTTP %d", reply.status)
	if slices.Contains(oauthErrors, reply.Error) {
		answer += ", " + reply.Error
	}
	switch status := reply.status; {
	case status == http.StatusOK && tokenValue.MatchString(reply.AccessToken):
		return &token{value: reply.AccessToken, expires: reply.expiry(asked)}, nil
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout:
		return nil, passing{fmt.Errorf("%s is unavailable (%s)", s.name, answer)}
	case status == http.StatusBadRequest || status == http.StatusUnauthorized || status == http.StatusForbidden:
		return nil, fmt.Errorf("%s refused the client (%s); check the client id, secret and scope", s.name, answer)
	}
	return nil, fmt.Errorf("%s sent no token (%s); check the token URL", s.name, answer)
}

func (s *tokenServer) ask(ctx context.Context, secretInHeader bool) (reply tokenReply, _ error) {
	form := url.Values{"grant_type": {"client_credentials"}}
	if s.Scope != "" {
		form.Set("scope", s.Scope)
	}
	if !secretInHeader {
		form.Set("client_id", s.ClientID)
		form.Set("client_secret", s.ClientSecret)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.URL, strings.NewReader(form.Encode()))
	if err != nil {
		return reply, err
	}
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Accept", "application/json")
	if secretInHeader {
		req.SetBasicAuth(url.QueryEscape(s.ClientID), url.QueryEscape(s.ClientSecret))
	}
	res, err := s.client.Do(req)
	if err != nil {
		return reply, errors.Unwrap(err) // without the URL, whose query may hold a key
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxTokenReply))
	_ = json.Unmarshal(body, &reply) // anything else has no token, which the caller reports
	reply.status = res.StatusCode
	return reply, err
}

// expiry prefers expires_in, which holds even if our clock is wrong, to the claim in a JWT.
func (r tokenReply) expiry(asked time.Time) time.Time {
	seconds, _ := r.ExpiresIn.Float64()
	if parts := strings.Split(r.AccessToken, "."); seconds <= 0 && len(parts) == 3 {
		var claims struct{ Exp float64 }
		payload, _ := base64.RawURLEncoding.DecodeString(parts[1])
		_ = json.Unmarshal(payload, &claims) // a token need not be a JWT
		seconds = claims.Exp - float64(asked.UnixMilli())/1000
	}
	if seconds <= 0 {
		return asked.Add(assumedLifetime)
	}
	return asked.Add(lifetime(seconds))
}
