package teststack

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// NATSOptions secure a NATS server. The zero value lets anyone in.
type NATSOptions struct {
	Certs       *Certs // require TLS
	Token       string // require this token, or
	Credentials bool   // require a file made by NATS.Credentials
	Config      string // more lines of the server's configuration file, such as accounts
}

// NATS is a nats-server.
type NATS struct {
	*Process
	Addr string // host:port
	URL  string // Addr with its scheme

	dir     string
	account nkeys.KeyPair
}

// StartNATS starts a server that keeps its files in dir.
func StartNATS(dir string, opts NATSOptions) (*NATS, error) { return startNATS(dir, FreeAddr(), opts) }

func startNATS(dir, addr string, opts NATSOptions) (*NATS, error) {
	program, err := Tool("nats-server")
	if err != nil {
		return nil, err
	}
	n := &NATS{Addr: addr, dir: dir}
	n.URL = "nats://" + n.Addr
	config := fmt.Sprintf("listen: %q\n%s\n", n.Addr, opts.Config)
	if opts.Certs != nil {
		n.URL = "tls://" + n.Addr
		config += fmt.Sprintf("tls { cert_file: %q, key_file: %q, timeout: 30 }\n", opts.Certs.CertFile, opts.Certs.KeyFile)
	}
	if opts.Token != "" {
		config += fmt.Sprintf("authorization { token: %q, timeout: 30 }\n", opts.Token)
	}
	if opts.Credentials {
		config += n.newAccount()
	}
	path := filepath.Join(dir, "nats.conf")
	if err := writeFile(path, []byte(config)); err != nil {
		return nil, err
	}
	n.Process, err = spawn(filepath.Join(dir, "log"), nil, func() error { return pingNATS(addr) }, program, "-c", path)
	return n, err
}

// pingNATS reads the greeting, which comes before TLS and before any login.
func pingNATS(addr string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	_, err = bufio.NewReader(conn).ReadString('\n')
	return err
}

// newAccount makes an operator with one account, and returns the server
// configuration that trusts them.
func (n *NATS) newAccount() string {
	operator := must.Get(nkeys.CreateOperator())
	n.account = must.Get(nkeys.CreateAccount())
	accountID := must.Get(n.account.PublicKey())
	operatorJWT := must.Get(jwt.NewOperatorClaims(must.Get(operator.PublicKey())).Encode(operator))
	accountJWT := must.Get(jwt.NewAccountClaims(accountID).Encode(operator))
	return fmt.Sprintf("operator: %q\nresolver: MEMORY\nresolver_preload: { %s: %q }\nauthorization { timeout: 30 }\n",
		operatorJWT, accountID, accountJWT)
}

// Credentials writes a credentials file for a new user and returns its path.
// Zero permissions allow everything.
func (n *NATS) Credentials(permissions jwt.Permissions) (string, error) {
	if n.account == nil {
		return "", errors.New("this NATS server was started without Credentials")
	}
	user := must.Get(nkeys.CreateUser())
	claims := jwt.NewUserClaims(must.Get(user.PublicKey()))
	claims.Permissions = permissions
	file := must.Get(jwt.FormatUserConfig(must.Get(claims.Encode(n.account)), must.Get(user.Seed())))
	path := filepath.Join(n.dir, claims.Subject+".creds")
	return path, writeFile(path, file)
}
