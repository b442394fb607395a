package stream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/segmentio/kafka-go/sasl"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

// assumedLifetime is for a token that comes with none. If it ends sooner, the broker refuses it and it is replaced.
const assumedLifetime = 5 * time.Minute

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
		tokens:     &tokenCache{source: server.name, fetch: server.token, log: cfg.Logger},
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

func (s *tokenServer) token(ctx context.Context) (*oauth2.Token, error) {
	ctx = context.WithValue(ctx, oauth2.HTTPClient, s.client)
	grant := clientcredentials.Config{
		TokenURL: s.URL, ClientID: s.ClientID, ClientSecret: s.ClientSecret, Scopes: strings.Fields(s.Scope),
		AuthStyle: oauth2.AuthStyleInHeader,
	}
	t, err := grant.Token(ctx)
	// A client may be registered to send its secret in the form. Left to itself, the library would also try
	// that after a 503, and a refusal of that second request would hide the outage.
	if status := httpStatus(err); status == http.StatusBadRequest || status == http.StatusUnauthorized {
		grant.AuthStyle = oauth2.AuthStyleInParams
		t, err = grant.Token(ctx)
	}
	switch {
	case err != nil:
		return nil, s.explain(err)
	case !tokenValue.MatchString(t.AccessToken):
		return nil, fmt.Errorf("%s sent no token that Kafka can take; check the token URL", s.name)
	case !t.Expiry.After(time.Now()):
		t.Expiry = time.Now().Add(assumedLifetime)
	}
	return t, nil
}

// httpStatus returns the status with which the token server refused, or 0.
func httpStatus(err error) int {
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return refusal.Response.StatusCode
	}
	return 0
}

// explain replaces the library's errors, which quote the URL and the reply. Either may hold a secret.
func (s *tokenServer) explain(err error) error {
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%s is not trusted: %v", s.name, untrusted)
	}
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return temporary{fmt.Errorf("cannot reach %s: %v", s.name, failure.Err)}
	}
	status := httpStatus(err)
	answer := fmt.Sprintf("HTTP %d", cmp.Or(status, http.StatusOK))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok && slices.Contains(oauthErrors, refusal.ErrorCode) {
		answer += ", " + refusal.ErrorCode
	}
	switch {
	case status == 0 && strings.Contains(err.Error(), "cannot fetch token"): // which has no type to test for
		return temporary{fmt.Errorf("the reply of %s broke off", s.name)}
	case status >= http.StatusInternalServerError || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout:
		return temporary{fmt.Errorf("%s is unavailable (%s)", s.name, answer)}
	case status == http.StatusBadRequest || status == http.StatusUnauthorized || status == http.StatusForbidden:
		return fmt.Errorf("%s refused the client (%s); check the client id, secret and scope", s.name, answer)
	}
	return fmt.Errorf("%s sent no token as application/json (%s); check the token URL", s.name, answer)
}
