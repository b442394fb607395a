package service

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/cairn-search/cairn/internal/config"
)

type flags struct {
	Worker
	Kafka config.Kafka  `embed:""`
	NATS  config.NATS   `embed:""`
	Store config.Store  `embed:""`
	Cache config.Cache  `embed:""`
	Every time.Duration `default:"1m" help:"How often."`
	Shard []int         `help:"Which shards."`
}

func TestFlagsWinOverVariablesWhichWinOverDefaults(t *testing.T) {
	t.Setenv("CAIRN_KAFKA", "variable:1")
	t.Setenv("CAIRN_S3_ENDPOINT", "http://s3.test")
	t.Setenv("CAIRN_KAFKA_TLS", "true")
	t.Setenv("CAIRN_NATS_CA", "ca.pem")
	t.Setenv("CAIRN_SHARD", "1,3")
	t.Setenv("CAIRN_EVERY", "")
	t.Setenv("CAIRN_VERSION", "1.2.3")
	var f flags
	if _, err := Parse(NewParser("worker", "", &f), []string{"--nats-token", "-x", "--kafka", "flag:1"}); err != nil || f.NATS.Token != "-x" {
		t.Fatalf("the token is %q: %v", string(f.NATS.Token), err)
	}
	got := fmt.Sprint(f.Kafka.Brokers, " ", f.Store.Endpoint, " ", f.Kafka.TLS.TLS, " ", f.NATS.TLS.CA, " ", f.Shard, " ", f.Every, " ", f.Cache.Size)
	if want := "flag:1 http://s3.test true ca.pem [1 3] 1m0s 10737418240"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestHelpNamesVariablesButNotTheirValues(t *testing.T) {
	t.Setenv("CAIRN_KAFKA_PASSWORD", "hunter2")
	t.Setenv("CAIRN_NATS", "nats://ann:hunter2@host")
	var out bytes.Buffer
	parser := NewParser("worker", "", &flags{}, kong.Writers(&out, &out), kong.Exit(func(int) {}))
	if _, err := Parse(parser, []string{"--help"}); err != nil {
		t.Fatal(err)
	}
	if help := out.String(); strings.Contains(help, "hunter2") ||
		strings.Count(help, "$CAIRN_KAFKA_PASSWORD") != 1 || strings.Count(help, "$CAIRN_EVERY") != 1 {
		t.Errorf("help:\n%s", help)
	}
}

func TestReport(t *testing.T) {
	_, usage := Parse(NewParser("worker", "", &flags{}), []string{"nats://ann:hunter2@host"})
	for _, c := range []struct {
		err  error
		code int
		line string
	}{
		{nil, 0, ""},
		{errors.Join(errors.New("one"), errors.New("\x1b[2Jtwo")), 1, `worker: one; \x1b[2Jtwo` + "\n"},
		{usage, 2, "worker: unexpected argument nats://***@host (see 'worker --help')\n"},
	} {
		var out bytes.Buffer
		if code := Report(&out, "worker", c.err); code != c.code || out.String() != c.line {
			t.Errorf("got %d and %q, want %d and %q", code, &out, c.code, c.line)
		}
	}
}

func TestPrintable(t *testing.T) {
	got := Printable("é 東京 👩\u200d🔬 \\ \t\n\x1b\x7f\u009b\u202e\u2028\xff")
	if want := "é 東京 👩\u200d🔬 " + `\ \t\n\x1b\x7f\u009b\u202e\u2028\xff`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLogsHidePasswordsInURLs(t *testing.T) {
	var out bytes.Buffer
	const url = "nats://ann:hunter2@host"
	Flags{LogFormat: "text"}.Logger(&out).With("url", url).Info(url, "error", errors.New("dial "+url))
	if strings.Count(out.String(), "nats://***@host") != 3 {
		t.Errorf("logged %s", &out)
	}
}

func TestHTTPEndpoints(t *testing.T) {
	var logged bytes.Buffer
	rt := NewRuntime(Flags{LogFormat: "json"}.Logger(&logged))
	ctx, terminate := context.WithCancel(t.Context())
	defer terminate()
	stop, err := rt.Serve(ctx, "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	var line struct{ Addr string }
	if err := json.Unmarshal(logged.Bytes(), &line); err != nil {
		t.Fatal(err)
	}
	expect := func(path string, status int, text string) {
		t.Helper()
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+line.Addr+path, nil)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), text) {
			t.Errorf("%s gave %d %q, want %d %q", path, response.StatusCode, body, status, text)
		}
	}
	expect("/healthz", 200, "ok")
	expect("/metrics", 200, "cairn_build_info{")
	expect("/readyz", 503, "starting")
	setReady := rt.Readiness("catching up")
	expect("/readyz", 503, "catching up")
	setReady(true)
	expect("/readyz", 200, "ok")
	terminate()
	expect("/readyz", 503, "stopping")
	expect("/healthz", 200, "ok")
}

type fakeWorker struct {
	Worker
	run func(context.Context) error
}

func (w *fakeWorker) Run(ctx context.Context, _ *Runtime) error { return w.run(ctx) }

func TestWorkerExitCodes(t *testing.T) {
	terminated := func(ctx context.Context) error {
		if err := syscall.Kill(syscall.Getpid(), syscall.SIGTERM); err != nil {
			return err
		}
		<-ctx.Done()
		return ctx.Err()
	}
	for _, c := range []struct {
		run  func(context.Context) error
		code int
		said string
	}{
		{terminated, 0, `"msg":"stopped"`},
		{func(context.Context) error { return context.Canceled }, 1, `"msg":"failed"`},
		{func(context.Context) error { return config.Usagef("no store") }, 2, "worker: no store"},
	} {
		var out bytes.Buffer
		code := runWorker("worker", "", &fakeWorker{run: c.run}, []string{"--log-format", "json"}, &out)
		if code != c.code || !strings.Contains(out.String(), c.said) || !strings.Contains(out.String(), `"kernels":`) {
			t.Errorf("want code %d and %s, got %d and:\n%s", c.code, c.said, code, &out)
		}
	}
}
