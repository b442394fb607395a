//go:build integration

package signin

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// served creates a collection of one partition, and waits until a query worker answers for it.
func served(t *testing.T, name string) {
	teststack.Cairn(t, stack.Env(name), "create", name, "--dim", "2", "--partitions", "1")
	query := teststack.Worker(t, stack.Env(name), "query", "--collection", name)
	c := must.Get(client.New(client.Config{NATS: stack.NATS.URL}))
	defer c.Close()
	must.OK(t, query.Await(func() error {
		_, err := c.Status(t.Context(), name, client.Receipt{})
		return err
	}))
}

// python starts a client. Its put returns the next offset or an error's text, and its stop all that it logged.
func python(t *testing.T, name string, env []string) (put func() string, stop func() string) {
	source := filepath.Join(must.Get(teststack.Root()), "client", "python", "src")
	cmd := teststack.Command(t.Context(), append(env, "PYTHONPATH="+source), must.Get(teststack.Tool("python")), "testdata/put.py", name)
	var log bytes.Buffer
	cmd.Stderr = &log
	in, out := must.Get(cmd.StdinPipe()), bufio.NewScanner(must.Get(cmd.StdoutPipe()))
	must.OK(t, cmd.Start())
	stop = func() string {
		in.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("%v\n%s", err, &log)
		}
		return log.String()
	}
	put = func() string {
		fmt.Fprintln(in, "a")
		if !out.Scan() {
			t.Fatalf("the client ended:\n%s", stop())
		}
		return out.Text()
	}
	return put, stop
}

func TestPythonOutlivesItsTokens(t *testing.T) {
	t.Parallel()
	const name = "python"
	served(t, name)
	c := tokens.NewClient(shortLife)
	put, stop := python(t, name, oauthEnv(name, c))
	written := 0
	write := func() {
		written++
		if got := put(); got != fmt.Sprint(written) {
			t.Fatalf("write %d gave %s\n%s", written, got, stop())
		}
	}
	outlast(t, c, 3, write)
	outage(t, c, write)

	// A client whose secret is withdrawn says so once its token has expired, and recovers with it.
	c.Fail(http.StatusUnauthorized)
	await := func(want string) {
		must.OK(t, teststack.Eventually(func() error {
			if got := put(); strings.HasPrefix(got, "denied: the token server") != (want == "denied") {
				return fmt.Errorf("got %s, want %s", got, want)
			}
			return nil
		}))
	}
	await("denied")
	c.Fail(0)
	await("an offset")
	if got := put(); strings.Contains(got, ":") {
		t.Errorf("after the secret was restored: %s", got)
	}
	wantNoLeak(t, c, stop())
}

func TestPythonSaysWhySignInFailed(t *testing.T) {
	t.Parallel()
	const name = "python-refused"
	served(t, name)
	c := tokens.NewClient(time.Hour)
	fails := func(env []string, code, want string) {
		t.Helper()
		put, stop := python(t, name, env)
		if got := put(); !strings.HasPrefix(got, code) || !strings.Contains(got, want) {
			t.Errorf("got %s; want %s and %q", got, code, want)
		}
		wantNoLeak(t, c, stop())
	}
	for setting, want := range refusals(c) {
		fails(oauthEnv(name, c, setting), "denied", want)
	}
	fails(oauthEnv(name, c, "CAIRN_KAFKA_OAUTH_URL=https://"+teststack.FreeAddr()), "unavailable", "cannot reach the token server")
	fails(append(mskEnv(name), "AWS_EC2_METADATA_DISABLED=true"), "denied", "invalid_token")
}
