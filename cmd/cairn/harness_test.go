package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

const (
	asProgram = "RUN_AS_CAIRN"
)

// TestMain lets the test binary stand in for the program, so that tests see real exit codes and signals.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
	}
	os.Exit(m.Run())
}

// shell runs commands with only the variables that a test gave it.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T) *shell {
	t.Helper()
	t.Parallel()
	dir := t.TempDir()
	return &shell{t: t, dir: dir, env: []string{
		asProgram + "=1", "GORACE=atexit_sleep_ms=0", "TMPDIR=" + dir,
		// Malformed addresses keep a command away from servers on the default ports.
		"CAIRN_KAFKA=none/", "CAIRN_NATS=none://",
	}}
}

func (s *shell) with(env ...string) *shell {
	return &shell{t: s.t, dir: s.dir, env: slices.Concat(s.env, env)}
}

func (s *shell) variable(name string) (value string) {
	for _, pair := range s.env {
		if rest, ok := strings.CutPrefix(pair, name+"="); ok {
			value = rest
		}
	}
	return value
}

func (s *shell) command(args ...string) *exec.Cmd {
	s.t.Helper()
	self, err := os.Executable()
	must.OK(s.t, err)
	ctx, cancel := context.WithTimeout(context.Background(), must.Patience)
	s.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Dir, cmd.Env = s.dir, s.env
	return cmd
}

type output struct{ stdout, stderr string }

// pipe runs a command with this standard input, and requires an exit code.
func (s *shell) pipe(code int, stdin string, args ...string) output {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	err := cmd.Run()
	if cmd.ProcessState.ExitCode() != code {
		s.t.Fatalf("cairn %q: want exit code %d, got: %v\n%s%s", args, code, err, &stdout, &stderr)
	}
	return output{stdout.String(), stderr.String()}
}

// ok runs a command that must succeed, and returns its standard output.
func (s *shell) ok(args ...string) string {
	s.t.Helper()
	return s.pipe(0, "", args...).stdout
}

// fails runs a command that must print nothing but one line, which contains want.
func (s *shell) fails(code int, want string, args ...string) {
	s.t.Helper()
	out := s.pipe(code, "", append([]string{"--quiet"}, args...)...)
	if out.stdout != "" || strings.Count(out.stderr, "\n") != 1 || !strings.Contains(out.stderr, want) {
		s.t.Errorf("cairn %q: want one line with %q, got:\n%s%s", args, want, out.stdout, out.stderr)
	}
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return v
}

type status struct {
	Rows, Snapshot, Lag, Rejected int
	TailRows                      int `json:"tail_rows"`
	Problems                      []string
}

func (s *shell) status(name string) status {
	s.t.Helper()
	return decode[status](s.t, s.ok("status", name, "--json"))
}

// ids returns the hits of one query, separated by spaces.
func (s *shell) ids(name string, args ...string) string {
	s.t.Helper()
	var ids []string
	for _, hit := range decode[client.SearchReply](s.t, s.ok(append([]string{"search", name, "--json"}, args...)...)).Results[0].Hits {
		ids = append(ids, hit.ID)
	}
	return strings.Join(ids, " ")
}

func (s *shell) write(name, content string) string {
	s.t.Helper()
	must.OK(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
	return name
}

// rowsText returns n generated JSON Lines rows, with ids from first.
func rowsText(vectors *synth.Source, first, n int) string {
	var text strings.Builder
	for i, v := range vectors.Take(n) {
		vector, _ := json.Marshal(v)
		fmt.Fprintf(&text, `{"id": %d, "vector": %s}`+"\n", first+i, vector)
	}
	return text.String()
}

// server is a running "cairn dev".
type server struct {
	*shell // with its env file sourced
	cmd    *exec.Cmd
	wait   func() error
}

func (s *shell) dev(args ...string) *server {
	s.t.Helper()
	envFile := filepath.Join(s.dir, "it's dev", "env")
	stale, _ := os.ReadFile(envFile)
	cmd := s.command(append([]string{"dev", "--dir", "it's dev", "--random-ports", "--quiet"}, args...)...)
	cmd.Stderr = s.t.Output()
	must.OK(s.t, cmd.Start())
	d := &server{cmd: cmd, wait: sync.OnceValue(cmd.Wait)}
	s.t.Cleanup(func() { _ = d.stop(syscall.SIGKILL) })
	must.Eventually(s.t, "the env file", func() bool {
		fresh, err := os.ReadFile(envFile)
		return err == nil && !bytes.Equal(fresh, stale)
	})
	source := exec.CommandContext(s.t.Context(), "sh", "-c", `. "$0" && env | grep ^CAIRN_`, envFile)
	source.Env = []string{"PATH=" + os.Getenv("PATH")}
	variables, err := source.Output()
	must.OK(s.t, err)
	d.shell = s.with(strings.Split(strings.TrimSpace(string(variables)), "\n")...)
	return d
}

func (d *server) stop(signal syscall.Signal) error {
	_ = d.cmd.Process.Signal(signal) // it may have ended
	return d.wait()
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}
