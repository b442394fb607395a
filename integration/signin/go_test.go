//go:build integration

package signin

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

func TestGoClientAndIngestOutliveTheirTokens(t *testing.T) {
	t.Parallel()
	const name = "go"
	worker, writer := tokens.NewClient(shortLife), tokens.NewClient(shortLife)
	env := oauthEnv(name, worker, "CAIRN_LOG_LEVEL=debug")
	teststack.Cairn(t, oauthEnv(name, tokens.NewClient(time.Hour)), "create", name, "--dim", "2", "--partitions", "2")
	teststack.Worker(t, env, "query", "--collection", name)

	// Ingest waits for a token server that is down when it starts.
	worker.Fail(http.StatusServiceUnavailable)
	ingest := teststack.Worker(t, env, "ingest", "--collection", name, "--seal-after", "20ms")
	must.OK(t, ingest.Await(func() error {
		if worker.Denied() < 2 {
			return fmt.Errorf("it has asked %d times", worker.Denied())
		}
		return nil
	}))
	worker.Fail(0)

	c := must.Get(client.New(client.Config{NATS: stack.NATS.URL, Kafka: stream.Config{
		Brokers: []string{oauthAddr}, TLS: stack.Certs.Client, Mechanism: "oauthbearer",
		OAuth: stream.OAuth{URL: writer.URL, ClientID: writer.ID, ClientSecret: writer.Secret, Scope: tokenAudience, TLS: tokensCA.Client},
	}}))
	defer c.Close()
	must.OK(t, teststack.Eventually(func() error {
		_, err := c.Status(t.Context(), name, client.Receipt{})
		return err
	}))
	written, receipt := 0, client.Receipt{Offsets: client.Offsets{}}
	write := func() {
		got, err := c.Put(t.Context(), name, []client.Row{{ID: fmt.Sprint(written), Vector: []float32{1, 2}}})
		must.OK(t, err)
		for partition, next := range got.Offsets {
			receipt.Offsets[partition] = next
		}
		written++
	}
	outlast(t, writer, 3, write)
	outage(t, writer, write)
	outlast(t, worker, 1, write)

	if messages := receipt.Offsets[0] + receipt.Offsets[1]; messages != int64(written) {
		t.Errorf("%d writes made %d messages", written, messages)
	}
	must.OK(t, teststack.Eventually(func() error {
		status, err := c.Status(t.Context(), name, receipt)
		if err == nil && status.Rows != written {
			t.Fatalf("%d rows, want %d", status.Rows, written)
		}
		return err
	}))
	wantNoLeak(t, worker, ingest.Log())
}

func TestProgramsSayWhySignInFailed(t *testing.T) {
	t.Parallel()
	const name = "programs"
	c := tokens.NewClient(time.Hour)
	rows := filepath.Join(t.TempDir(), "rows.jsonl")
	must.OK(t, os.WriteFile(rows, []byte(`{"id":"a","vector":[1,2]}`), 0o600))
	teststack.Cairn(t, oauthEnv(name, c), "create", name, "--dim", "2")
	if got := len(c.Issued()); got != 1 {
		t.Errorf("one command took %d tokens", got)
	}

	fails := func(env []string, want, program string, args ...string) {
		t.Helper()
		r := teststack.Run(t, append(env, "CAIRN_LOG_LEVEL=debug"), teststack.Program(t, program), args...)
		if r.Code != 1 || !strings.Contains(r.Stderr, want) {
			t.Errorf("%s: exit %d, want 1 and %q:\n%s", program, r.Code, want, r.Stderr)
		}
		wantNoLeak(t, c, r.Stdout+r.Stderr)
	}
	for setting, want := range refusals(c) {
		fails(oauthEnv(name, c, setting), want, "ingest")
		fails(oauthEnv(name, c, setting), want, "cairn", "load", name, rows)
	}
	fails(oauthEnv(name, c, "CAIRN_KAFKA="+stack.Kafka.SASLAddr), "the broker offers", "ingest")
	fails(oauthEnv(name, c, "CAIRN_KAFKA_OAUTH_URL=https://"+teststack.FreeAddr()), "cannot reach the token server", "cairn", "load", name, rows)
	fails(mskEnv(name), "refused the token", "ingest")
}

// mskEnv signs with the stack's static keys. The broker is no MSK, so it reads the token and refuses it.
func mskEnv(name string) []string {
	return append(stack.Env(name), "CAIRN_KAFKA="+oauthAddr, "CAIRN_KAFKA_CA="+stack.Certs.CAFile, "CAIRN_KAFKA_SASL=aws-msk-iam", "CAIRN_KAFKA_REGION=eu-west-3")
}
