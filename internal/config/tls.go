package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// TLS says how to secure the connection to one kind of server.
type TLS struct {
	TLS  bool   `help:"Connect with TLS. Any certificate setting implies it."`
	CA   string `placeholder:"FILE" help:"Trust these PEM certificates instead of the system's."`
	Cert string `placeholder:"FILE" help:"Present this PEM client certificate."`
	Key  string `placeholder:"FILE" help:"Private key of the client certificate."`
}

// config returns nil when TLS is off. Errors name the flags that start with --prefix.
func (t TLS) config(prefix string) (*tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.CA != "" {
		pem, err := os.ReadFile(t.CA)
		if err != nil {
			return nil, fmt.Errorf("--%s-ca: %w", prefix, err)
		}
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--%s-ca: %s holds no PEM certificate", prefix, t.CA)
		}
	}
	if (t.Cert == "") != (t.Key == "") {
		return nil, Usagef("--%[1]s-cert and --%[1]s-key go together", prefix)
	}
	if t.Cert != "" {
		// A key pasted in place of its path would be repeated by the error from opening it.
		if _, err := os.Stat(t.Key); err != nil {
			return nil, fmt.Errorf("--%s-key does not name a readable file", prefix)
		}
		pair, err := tls.LoadX509KeyPair(t.Cert, t.Key)
		if err != nil {
			return nil, fmt.Errorf("--%[1]s-cert and --%[1]s-key: %w", prefix, err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	return cfg, nil
}
