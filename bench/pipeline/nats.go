package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	echoSubject = "echo"
	// Enough requests in flight to keep every core busy.
	callersPerCore = 16
)

// natsResult is single-query throughput, in queries a second, beside what bounds it.
type natsResult struct {
	Encoding  string  `json:"encoding"`
	Callers   int     `json:"callers"`
	Cairn     float64 `json:"qps"`
	Echo      float64 `json:"echo_qps"`
	InProcess float64 `json:"in_process_qps"`
	// Share is Cairn over 1 / (1/Echo + 1/InProcess).
	Share       float64 `json:"share"`
	Latency     latency `json:"latency"`
	EchoLatency latency `json:"echo_latency"`
}

// echoResponder is the process that startEcho starts. Its argument is the reply.
func echoResponder(*flag.FlagSet) benchmark {
	return func(ctx context.Context, reply string) (any, error) {
		return nil, serveEcho(ctx, os.Getenv("CAIRN_NATS"), []byte(reply))
	}
}

// serveEcho answers every request with the same bytes, and does nothing else.
func serveEcho(ctx context.Context, url string, reply []byte) error {
	if url == "" {
		return errors.New("echo needs CAIRN_NATS")
	}
	nc, err := nats.Connect(url)
	if err != nil {
		return err
	}
	defer nc.Close()
	if _, err := nc.QueueSubscribe(echoSubject, "q", func(m *nats.Msg) { _ = m.Respond(reply) }); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func (r *rig) measureNATS(ctx context.Context) error {
	c, err := collection.Open(ctx, r.store, mainCollection)
	if err != nil {
		return err
	}
	cache, err := collection.CacheConfig{Dir: filepath.Join(r.stack.Dir, "in-process")}.Open()
	if err != nil {
		return err
	}
	defer cache.Close()
	local, err := c.Load(ctx, cache, 0)
	if err != nil {
		return err
	}
	defer local.Close()
	bodies, err := r.data.requests()
	if err != nil {
		return err
	}
	if _, err := r.serveMain(ctx); err != nil {
		return err
	}
	subject := protocol.Subject(mainCollection, protocol.OpSearch)
	if err := r.startEcho(subject, bodies["base64"][0]); err != nil {
		return err
	}
	fmt.Println("\nOne query a request over NATS; share is of 1 / (1/echo + 1/in process)")
	for _, callers := range []int{1, callersPerCore * runtime.NumCPU()} {
		for _, encoding := range []string{"array", "base64"} {
			requests := func(subject string) func(int) error {
				return func(i int) error {
					_, err := r.request(subject, bodies[encoding][i])
					return err
				}
			}
			cairn := &load{callers: callers, call: requests(subject)}
			echo := &load{callers: callers, call: requests(echoSubject)}
			inProcess := &load{callers: min(callers, runtime.NumCPU()), call: func(i int) error {
				_, err := local.Index.Search(ctx, r.data.queries[i], index.Query{K: k})
				return err
			}}
			if err := r.takeTurns(ctx, cairn, echo, inProcess); err != nil {
				return err
			}
			result := natsResult{
				Encoding: encoding, Callers: callers, Cairn: cairn.rate(), Echo: echo.rate(), InProcess: inProcess.rate(),
				Latency: summarise(cairn.samples), EchoLatency: summarise(echo.samples),
			}
			result.Share = result.Cairn * (1/result.Echo + 1/result.InProcess)
			r.report.NATS = append(r.report.NATS, result)
			fmt.Printf("  %-6s %3d in flight: %6.0f/s  echo %6.0f/s  in process %6.0f/s  share %.2f  %v\n",
				encoding, callers, result.Cairn, result.Echo, result.InProcess, result.Share, result.Latency)
		}
	}
	return r.stopWorkers()
}

// requests returns each query's request in both encodings.
func (d *dataset) requests() (map[string][][]byte, error) {
	bodies := map[string][][]byte{}
	for _, q := range d.queries {
		raw, err := binary.Append(nil, binary.LittleEndian, q)
		if err != nil {
			return nil, err
		}
		for encoding, vector := range map[string]any{"array": q, "base64": raw} {
			body, err := json.Marshal(map[string]any{"vector": vector, "k": k})
			if err != nil {
				return nil, err
			}
			bodies[encoding] = append(bodies[encoding], body)
		}
	}
	return bodies, nil
}

// request is one bare round trip, with no retry. A refusal is an error, so it never counts as work.
func (r *rig) request(subject string, body []byte) ([]byte, error) {
	reply, err := r.nats.Request(subject, body, teststack.Patience)
	if err != nil {
		return nil, err
	}
	if refused := protocol.ErrorOf(reply); refused != nil {
		return nil, refused
	}
	return reply.Data, nil
}

// startEcho starts this program again, to answer with a reply that Cairn gave.
func (r *rig) startEcho(subject string, body []byte) error {
	reply, err := r.request(subject, body)
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	echo, err := r.spawn(self, "echo", string(reply))
	if err != nil {
		return err
	}
	return echo.Await(func() error {
		_, err := r.request(echoSubject, body)
		return err
	})
}

// load is callers that each make one call after another.
type load struct {
	callers int
	call    func(query int) error

	samples []time.Duration
	elapsed time.Duration
}

func (l *load) rate() float64 { return float64(len(l.samples)) / l.elapsed.Seconds() }

// takeTurns warms each load up and then alternates them, so that a slow spell costs them all alike.
func (r *rig) takeTurns(ctx context.Context, loads ...*load) error {
	queries := len(r.data.queries)
	for _, l := range loads {
		if err := l.run(ctx, queries, r.phase/50); err != nil {
			return err
		}
		l.samples, l.elapsed = nil, 0
	}
	for _, l := range slices.Repeat(loads, r.turns) {
		if err := l.run(ctx, queries, r.phase/10); err != nil {
			return err
		}
	}
	return nil
}

func (l *load) run(ctx context.Context, queries int, length time.Duration) error {
	var group errgroup.Group
	samples := make([][]time.Duration, l.callers)
	start := time.Now()
	for caller := range l.callers {
		group.Go(func() error {
			last := time.Now()
			for i := len(l.samples) + caller; last.Sub(start) < length; i += l.callers {
				if err := l.call(i % queries); err != nil {
					return err
				}
				now := time.Now()
				samples[caller], last = append(samples[caller], now.Sub(last)), now
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	l.elapsed += time.Since(start)
	l.samples = append(l.samples, slices.Concat(samples...)...)
	return err
}
