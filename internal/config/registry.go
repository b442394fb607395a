package config

import (
	"net/url"
	"strings"

	"github.com/cairn-search/cairn/internal/registry"
)

// Registry says how to reach a schema registry. Embed it with the tag `embed:""`.
type Registry struct {
	URL      Address `name:"schema-registry" group:"Schema registry" placeholder:"URL" help:"Read Avro, Protobuf and JSON Schema through these servers, separated by commas."`
	TLS      TLS     `embed:"" prefix:"schema-registry-" group:"Schema registry"`
	User     string  `name:"schema-registry-user" group:"Schema registry" placeholder:"NAME" help:"User name, or API key."`
	Password Secret  `name:"schema-registry-password" group:"Schema registry" placeholder:"PASSWORD" help:"The user's password."`
	Token    Secret  `name:"schema-registry-token" group:"Schema registry" placeholder:"TOKEN" help:"Bearer token."`
}

// Open returns the registry, or nil if none is set. It contacts nothing.
func (r Registry) Open() (*registry.Registry, error) {
	if r.URL == "" {
		return nil, nil
	}
	secure, err := r.TLS.config("schema-registry")
	if err != nil {
		return nil, err
	}
	cfg := registry.Config{User: r.User, Password: string(r.Password), Token: string(r.Token), TLS: secure}
	for server := range strings.SplitSeq(string(r.URL), ",") {
		u, err := url.Parse(strings.TrimSpace(server))
		if err != nil || u.Hostname() == "" || strings.Contains(u.Path, "@") || u.RawQuery+u.Fragment != "" || u.Scheme != "https" && (u.Scheme != "http" || secure != nil) {
			return nil, Usagef("--schema-registry takes URLs like https://host:8081, or with http if there are no TLS settings")
		}
		if password, _ := u.User.Password(); u.User != nil && cfg.User == "" {
			cfg.User, cfg.Password = u.User.Username(), password
		}
		u.User = nil // or errors would repeat it
		cfg.URLs = append(cfg.URLs, strings.TrimSuffix(u.String(), "/"))
	}
	if cfg.User == "" && cfg.Password != "" || cfg.User != "" && cfg.Token != "" {
		return nil, Usagef("give --schema-registry-user with --schema-registry-password, or else --schema-registry-token")
	}
	return registry.New(cfg)
}
