package service

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/cairn-search/cairn/internal/config"
)

// Serve answers /metrics, /healthz and /readyz at addr until stop is called. Once ctx ends the
// process is no longer ready. An empty addr serves nothing.
func (rt *Runtime) Serve(ctx context.Context, addr string) (stop func(), err error) {
	if addr == "" {
		return func() {}, nil
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(rt.Metrics, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := rt.notReady(ctx); err != nil {
			http.Error(w, config.Redact(err.Error()), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			rt.Log.Error("the HTTP listener failed", "error", err)
		}
	}()
	rt.Log.Info("serving HTTP", "addr", listener.Addr().String())
	return func() { _ = server.Close() }, nil
}

func (rt *Runtime) notReady(ctx context.Context) error {
	check := rt.ready.Load()
	switch {
	case ctx.Err() != nil:
		return errors.New("stopping")
	case check == nil:
		return errors.New("starting")
	}
	return (*check)()
}
