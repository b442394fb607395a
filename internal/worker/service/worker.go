package service

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/kernels"
)

// Worker holds the flags that every worker has. A Command embeds it.
type Worker struct {
	Flags
	HTTP string `name:"http" group:"Monitoring" placeholder:"ADDR" help:"Serve /metrics, /healthz and /readyz here, such as 127.0.0.1:9100."`
}

func (w *Worker) worker() *Worker { return w }

// Command is a worker program: a pointer to a struct of kong flags that embeds Worker.
type Command interface {
	// Run works until it is done or ctx ends. Returning ctx's error counts as a clean stop.
	Run(ctx context.Context, rt *Runtime) error
	worker() *Worker
}

// Runtime is what a worker gets from its process.
type Runtime struct {
	Log     *slog.Logger
	Metrics *prometheus.Registry
	ready   atomic.Pointer[func() error]
}

// NewRuntime returns a runtime that is not ready, with the metrics of the process registered.
func NewRuntime(log *slog.Logger) *Runtime {
	rt := &Runtime{Log: log, Metrics: prometheus.NewRegistry()}
	info := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "cairn_build_info", Help: "Always 1. The labels name the version and the kernel tier.",
		ConstLabels: prometheus.Labels{"version": Version(), "kernels": kernels.Tier()},
	})
	info.Set(1)
	rt.Metrics.MustRegister(info, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return rt
}

// SetReady sets the check behind /readyz, which says why the worker cannot do its job now.
// Until it is called the worker is not ready.
func (rt *Runtime) SetReady(check func() error) { rt.ready.Store(&check) }

// Readiness returns a switch for /readyz. It starts off, and while it is off /readyz says whyNot.
func (rt *Runtime) Readiness(whyNot string) func(ready bool) {
	var ready atomic.Bool
	rt.SetReady(func() error {
		if !ready.Load() {
			return errors.New(whyNot)
		}
		return nil
	})
	return ready.Store
}

// Main runs a worker program and exits.
func Main(name, description string, cmd Command) {
	os.Exit(runWorker(name, description, cmd, os.Args[1:], os.Stderr))
}

func runWorker(name, description string, cmd Command, args []string, stderr io.Writer) int {
	if _, err := Parse(NewParser(name, description, cmd), args); err != nil {
		return Report(stderr, name, err)
	}
	ctx, stop := SignalContext()
	defer stop()
	flags := cmd.worker()
	log := flags.Logger(stderr)
	slog.SetDefault(log)
	log.Info("starting", "program", name, "version", Version(), "kernels", kernels.Tier())

	rt := NewRuntime(log)
	stopHTTP, err := rt.Serve(ctx, flags.HTTP)
	if err == nil {
		defer stopHTTP()
		err = cmd.Run(ctx, rt)
	}
	if _, ok := errors.AsType[config.UsageError](err); ok {
		return Report(stderr, name, err)
	}
	if err != nil && (ctx.Err() == nil || !errors.Is(err, context.Canceled)) {
		log.Error("failed", "program", name, "error", err)
		return 1
	}
	log.Info("stopped", "program", name)
	return 0
}
