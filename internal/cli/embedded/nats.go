package embedded

import (
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

const natsStartTimeout = time.Minute

// NATS is a NATS server.
type NATS struct{ server *server.Server }

// StartNATS starts a server and waits until it accepts clients. Port 0 picks a free port. Each
// adjust function may change the options first.
func StartNATS(port int, adjust ...func(*server.Options)) (*NATS, error) {
	if port == 0 {
		port = server.RANDOM_PORT
	}
	opts := &server.Options{Host: "127.0.0.1", Port: port, NoSigs: true}
	for _, f := range adjust {
		f(opts)
	}
	s, err := server.NewServer(opts)
	if err != nil {
		return nil, fmt.Errorf("start the embedded NATS server: %w", err)
	}
	fatal := make(natsLog, 1)
	s.SetLogger(fatal, false, false)
	s.Start()
	n := &NATS{server: s}
	select {
	case err = <-fatal:
	default:
		if s.ReadyForConnections(natsStartTimeout) {
			return n, nil
		}
		err = errors.New("timed out")
	}
	n.Close()
	return nil, fmt.Errorf("start the embedded NATS server: %w", err)
}

// URL returns the address for clients.
func (n *NATS) URL() string { return n.server.ClientURL() }

// Close stops the server and waits for it.
func (n *NATS) Close() {
	n.server.Shutdown()
	n.server.WaitForShutdown()
}

// natsLog keeps the first fatal message. The server has no other way to say that its port is taken.
type natsLog chan error

func (l natsLog) Fatalf(format string, args ...any) {
	err := fmt.Errorf(format, args...)
	for _, arg := range args {
		if cause, ok := arg.(error); ok {
			err = cause
		}
	}
	select {
	case l <- err:
	default:
	}
}

func (natsLog) Noticef(string, ...any) {}
func (natsLog) Warnf(string, ...any)   {}
func (natsLog) Errorf(string, ...any)  {}
func (natsLog) Debugf(string, ...any)  {}
func (natsLog) Tracef(string, ...any)  {}
