package teststack

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"path/filepath"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Certs is a throwaway authority and one certificate that it signed, valid
// for loopback servers and for clients. The files are PEM.
type Certs struct {
	CAFile, CertFile, KeyFile string

	// Client trusts the authority and presents the certificate when asked.
	Client *tls.Config

	bundleFile string // key and certificate together, as Kafka wants them
}

// NewCerts writes a new authority and certificate into dir.
func NewCerts(dir string) (*Certs, error) {
	ca, caKey := issue(&x509.Certificate{
		Subject:               pkix.Name{CommonName: "Cairn test authority"},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}, nil, nil)
	leaf, key := issue(&x509.Certificate{
		Subject:     pkix.Name{CommonName: "localhost"},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, ca, caKey)
	c := &Certs{
		CAFile:     filepath.Join(dir, "ca.pem"),
		CertFile:   filepath.Join(dir, "cert.pem"),
		KeyFile:    filepath.Join(dir, "key.pem"),
		bundleFile: filepath.Join(dir, "bundle.pem"),
		Client: &tls.Config{
			RootCAs:      x509.NewCertPool(),
			Certificates: []tls.Certificate{{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}},
		},
	}
	c.Client.RootCAs.AddCert(ca)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must.Get(x509.MarshalPKCS8PrivateKey(key))})
	return c, errors.Join(
		writeFile(c.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Raw})),
		writeFile(c.CertFile, certPEM),
		writeFile(c.KeyFile, keyPEM),
		writeFile(c.bundleFile, append(keyPEM, certPEM...)),
	)
}

// issue makes a key and its certificate, self-signed when parent is nil.
func issue(template, parent *x509.Certificate, parentKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey) {
	key := must.Get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if parent == nil {
		parent, parentKey = template, key
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(0, 1, 0)
	der := must.Get(x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, parentKey))
	return must.Get(x509.ParseCertificate(der)), key
}
