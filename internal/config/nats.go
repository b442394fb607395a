package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
)

// connectTimeout is what each frozen server costs before the next is tried.
const connectTimeout = 5 * time.Second

// NATS says how to reach the NATS servers. Embed it with the tag `embed:""`.
type NATS struct {
	URL      Address `name:"nats" group:"NATS" default:"nats://127.0.0.1:4222" placeholder:"URL" help:"NATS servers, separated by commas."`
	TLS      TLS     `embed:"" prefix:"nats-" group:"NATS"`
	Creds    string  `name:"nats-creds" group:"NATS" placeholder:"FILE" help:"Credentials file, with a user JWT and its seed."`
	Token    Secret  `name:"nats-token" group:"NATS" placeholder:"TOKEN" help:"Authentication token."`
	User     string  `name:"nats-user" group:"NATS" placeholder:"NAME" help:"User name."`
	Password Secret  `name:"nats-password" group:"NATS" placeholder:"PASSWORD" help:"The user's password."`
}

// Options returns the options for credentials and TLS, and for noticing a dead server and
// reconnecting for ever.
func (n NATS) Options() ([]nats.Option, error) {
	if err := n.checkURL(); err != nil {
		return nil, err
	}
	opts := append(protocol.FailOver(), nats.Timeout(connectTimeout))
	secure, err := n.TLS.config("nats")
	if err != nil {
		return nil, err
	}
	if secure != nil {
		opts = append(opts, nats.Secure(secure))
	}
	if n.Creds != "" {
		// Credentials pasted in place of their path would be repeated by the error from opening it.
		if _, err := os.Stat(n.Creds); err != nil {
			return nil, errors.New("--nats-creds does not name a readable file")
		}
		opts = append(opts, nats.UserCredentials(n.Creds))
	}
	if n.Token != "" {
		opts = append(opts, nats.Token(string(n.Token)))
	}
	if n.User == "" && n.Password != "" {
		return nil, Usagef("--nats-password needs --nats-user")
	}
	if n.User != "" {
		opts = append(opts, nats.UserInfo(n.User, string(n.Password)))
	}
	return opts, nil
}

// checkURL runs before the client parses the URL, because the client's errors repeat passwords.
func (n NATS) checkURL() error {
	for server := range strings.SplitSeq(string(n.URL), ",") {
		server = strings.TrimSpace(server)
		if !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Hostname() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") ||
			!slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
			return Usagef("--nats: %q is not a URL like nats://host:4222", n.URL)
		}
	}
	return nil
}

// Dial connects now or fails, as suits a command that a person waits for.
func (n NATS) Dial(name string, extra ...nats.Option) (*nats.Conn, error) {
	opts, err := n.Options()
	if err != nil {
		return nil, err
	}
	conn, err := nats.Connect(string(n.URL), slices.Concat(opts, []nats.Option{nats.Name(name)}, extra)...)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS at %s: %w", n.URL, err)
	}
	return conn, nil
}

// Connect returns a worker's connection, which waits for servers that are not up yet and logs each
// change of state. Credentials that a running server refuses are an error.
func (n NATS) Connect(name string, log *slog.Logger, extra ...nats.Option) (*nats.Conn, error) {
	log = log.With("nats", n.URL)
	opts := append([]nats.Option{
		// A server that is being reconfigured may refuse us for a while. Closing for good would be worse.
		nats.IgnoreAuthErrorAbort(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				log.Warn("lost NATS", "error", err)
			}
		}),
		nats.ReconnectHandler(func(*nats.Conn) { log.Info("reconnected to NATS") }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			log.Warn("NATS reported an error", "error", err)
		}),
	}, extra...)
	conn, err := n.Dial(name, opts...)
	if err == nil || !Unreachable(err) {
		return conn, err
	}
	log.Warn("NATS is not reachable yet", "error", err)
	return n.Dial(name, append(opts, nats.RetryOnFailedConnect(true))...)
}
