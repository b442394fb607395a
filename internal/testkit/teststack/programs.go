package teststack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Program returns the path of a Cairn program: cairn, ingest, builder or query.
func Program(t testing.TB, name string) string {
	t.Helper()
	bin, err := Binaries()
	must.OK(t, err)
	return filepath.Join(bin, name)
}

// Worker starts a Cairn program that is killed when the test ends. The end of
// its log is shown if the test failed.
func Worker(t testing.TB, env []string, name string, args ...string) *Process {
	t.Helper()
	dir := t.TempDir()
	env = append([]string{"XDG_CACHE_HOME=" + dir}, env...)
	p, err := Spawn(filepath.Join(dir, "log"), env, append([]string{Program(t, name)}, args...)...)
	must.OK(t, err)
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			t.Logf("log of %s %q:\n%s", name, args, p.Tail())
		}
	})
	return p
}

// Result is what a finished command printed, and its exit code.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs any program to its end. A non-zero exit does not fail the test.
func Run(t testing.TB, env []string, path string, args ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := Command(ctx, env, path, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	var exit *exec.ExitError
	err := cmd.Run()
	if ctx.Err() != nil || err != nil && !errors.As(err, &exit) {
		t.Fatalf("%s: %v\n%s%s", cmd, errors.Join(err, ctx.Err()), &stdout, &stderr)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Cairn runs the command line, fails the test unless it succeeds, and returns its output.
func Cairn(t testing.TB, env []string, args ...string) string {
	t.Helper()
	r := Run(t, env, Program(t, "cairn"), args...)
	if r.Code != 0 {
		t.Fatalf("cairn %q: exit %d\n%s%s", args, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// Fetch returns a page from a worker's --http address, such as /readyz. Any status but 200 is an error.
func Fetch(addr, page string) (string, error) {
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	res, err := client.Get("http://" + addr + page)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err == nil && res.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", page, res.Status, body)
	}
	return string(body), err
}
