package main

import (
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestDevSurvivesSignals(t *testing.T) {
	outside, vectors := newShell(t), synth.New(4, 1)
	s := outside.dev()
	outside.fails(1, "another 'cairn dev'", "dev", "--dir", "it's dev", "--random-ports")
	envFile := filepath.Join(s.dir, "it's dev", "env")
	_, err := os.Stat(envFile)
	must.OK(t, err)

	s.ok("create", "c", "--dim", "4")
	s.pipe(0, rowsText(vectors, 0, 300), "load", "c", "-")
	s.ok("build", "c")
	s.ok("delete", "c", "7")
	// These are acknowledged by Kafka alone, and the kill races ingest for them.
	s.pipe(0, rowsText(vectors, 200, 300), "load", "c", "-", "--no-wait")

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		err := s.stop(signal)
		if signal == syscall.SIGTERM {
			must.OK(t, err)
			_, err = os.Stat(envFile)
			equal(t, "the env file is removed", errors.Is(err, fs.ErrNotExist), true)
			s.fails(1, "CAIRN_KAFKA", "delete", "c", "1")
			s.fails(1, "CAIRN_NATS", "search", "c", "--vector", "1")
		}
		s = outside.dev()
		must.Eventually(t, "no lag", func() bool { return s.status("c").Lag == 0 })
		hits := strings.Fields(s.ids("c", "--vector", "0,0,0,0", "-k", "1000"))
		distinct := map[string]bool{}
		for _, id := range hits {
			distinct[id] = true
		}
		if len(hits) != 499 || len(distinct) != 499 || distinct["7"] {
			t.Errorf("after %v: %d hits of %d ids, and the deleted row is there: %v", signal, len(hits), len(distinct), distinct["7"])
		}
	}

	// A slow pipe's rows are served as they come, and a signal ends the load with what it had done.
	load := s.command("load", "c", "-")
	var stderr strings.Builder
	load.Stderr = &stderr
	stdin, err := load.StdinPipe()
	must.OK(t, err)
	must.OK(t, load.Start())
	padding := `{"padding": "` + strings.Repeat("x", 30000) + `", ` // the reader samples the start of a file
	for _, first := range []int{1000, 2000} {
		_, err = io.WriteString(stdin, strings.ReplaceAll(rowsText(vectors, first, 100), "{", padding))
		must.OK(t, err)
		must.Eventually(t, "rows from an open pipe", func() bool {
			return strings.Contains(s.ok("get", "c", strconv.Itoa(first+50), "--json", "--fields", "none"), "vector")
		})
	}
	must.OK(t, load.Process.Signal(syscall.SIGTERM))
	_ = load.Wait() // the exit code is checked next
	equal(t, "exit code", load.ProcessState.ExitCode(), 1)
	contains(t, stderr.String(), "interrupted", "safe to load them again")
}

func TestMissingWorkers(t *testing.T) {
	s := newShell(t)
	stack, err := dev.Start(t.Context(), dev.Options{
		Dir: filepath.Join(s.dir, "dev"), RandomPorts: true, NoBuilder: true, Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	must.OK(t, err)
	defer stack.Close()
	s = s.with("CAIRN_KAFKA="+string(stack.Kafka.Brokers), "CAIRN_NATS="+string(stack.NATS.URL), "CAIRN_STORE="+stack.Store.Location)
	s.ok("create", "c", "--dim", "1", "--partitions", "1")

	stack.Stop(dev.Query)
	contains(t, s.pipe(0, `{"id": 1, "vector": [1]}`, "load", "c", "-").stderr, "No query worker runs")
	s.fails(1, "no query worker is running", "search", "c", "--vector", "1")
	contains(t, s.ok("build", "c"), "No query worker")
	s.pipe(0, `{"id": 2, "vector": [2]}`, "load", "c", "-")

	// A worker that is stuck must not be taken for one that is not running.
	conn, err := stack.NATS.Dial("stuck")
	must.OK(t, err)
	defer conn.Close()
	stuck, err := conn.SubscribeSync("cairn.v1.c.workers")
	must.OK(t, errors.Join(err, conn.Flush()))
	s.fails(1, "safe in Kafka, but not yet searchable", "delete", "c", "9", "--timeout", "900ms")
	must.OK(t, errors.Join(stuck.Unsubscribe(), conn.Flush()))
	must.Eventually(t, "no lag", func() bool { return s.status("c").Lag == 0 })

	stack.Stop(dev.Ingest)
	s.fails(1, "start 'ingest'", "delete", "c", "1", "--timeout", "300ms")
	got := decode[status](t, s.pipe(1, "", "status", "c", "--json", "--check").stdout)
	equal(t, "rows, tail rows and lag", [3]int{got.Rows, got.TailRows, got.Lag}, [3]int{2, 1, 1})
	contains(t, strings.Join(got.Problems, "\n"), "no query worker", "'ingest' is running")

	must.OK(t, stack.Restart(t.Context(), dev.Ingest))
	must.OK(t, stack.Restart(t.Context(), dev.Query))
	must.Eventually(t, "no lag", func() bool { return s.status("c").Lag == 0 })
	contains(t, s.with("CAIRN_STORE=elsewhere").pipe(0, "", "create", "d", "--dim", "1").stderr, "same --store")
	equal(t, "the delete that waited", s.ids("c", "--vector", "0"), "2")
	contains(t, s.ok("status", "--check"), "ok")
}
