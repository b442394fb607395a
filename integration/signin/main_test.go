//go:build integration

package signin

import (
	"fmt"
	"log"
	"os"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// shortLife lets a test see several tokens and sessions end.
const shortLife = 3 * time.Second

var (
	stack     *teststack.Stack
	tokens    *tokenServer
	tokensCA  *teststack.Certs // not the broker's
	oauthAddr = teststack.FreeAddr()
)

// The broker ends a session when its token expires, and allows no difference between clocks.
const oauthProperties = `listener.name.oauth.sasl.enabled.mechanisms=OAUTHBEARER
listener.name.oauth.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;
listener.name.oauth.oauthbearer.sasl.server.callback.handler.class=org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallbackHandler
listener.name.oauth.oauthbearer.connections.max.reauth.ms=3600000
sasl.oauthbearer.jwks.endpoint.url=%s
sasl.oauthbearer.expected.issuer=%s
sasl.oauthbearer.expected.audience=%s
sasl.oauthbearer.clock.skew.seconds=0
`

func TestMain(m *testing.M) {
	if err := run(m); err != nil {
		log.Fatal(err)
	}
}

func run(m *testing.M) error {
	dir := must.Get(os.MkdirTemp("", "cairn-tokens-"))
	defer os.RemoveAll(dir)
	tokensCA = must.Get(teststack.NewCerts(dir))
	tokens = startTokenServer(tokensCA)
	defer tokens.Close()
	var err error
	stack, err = teststack.Start(teststack.Options{Kafka: teststack.KafkaOptions{
		Listeners:  []teststack.Listener{{Name: "OAUTH", Protocol: "SASL_SSL", Addr: oauthAddr}},
		Properties: fmt.Sprintf(oauthProperties, tokens.KeysURL, tokenIssuer, tokenAudience),
		JVM:        []string{"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=" + tokens.KeysURL},
	}})
	if err != nil {
		return err
	}
	defer stack.Close()
	m.Run()
	return nil
}

// oauthEnv signs a program or the Python client in as c.
func oauthEnv(name string, c *tokenClient, more ...string) []string {
	env := append(stack.Env(name),
		"CAIRN_KAFKA="+oauthAddr, "CAIRN_KAFKA_CA="+stack.Certs.CAFile, "CAIRN_KAFKA_SASL=oauthbearer",
		"CAIRN_KAFKA_OAUTH_URL="+c.URL, "CAIRN_KAFKA_OAUTH_CA="+tokensCA.CAFile,
		"CAIRN_KAFKA_OAUTH_CLIENT_ID="+c.ID, "CAIRN_KAFKA_OAUTH_CLIENT_SECRET="+c.Secret,
		"CAIRN_KAFKA_OAUTH_SCOPE="+tokenAudience,
		"CAIRN_KAFKA_OAUTH_EXTENSIONS=logicalCluster=lkc-1,identityPoolId=pool-2")
	return append(env, more...)
}

// refusals are wrong settings that no retry can mend, and what the error must say of each.
func refusals(c *tokenClient) map[string]string {
	return map[string]string{
		"CAIRN_KAFKA_OAUTH_CLIENT_SECRET=" + c.Secret + "x": "refused the client (HTTP 401, invalid_client)",
		"CAIRN_KAFKA_OAUTH_CA=" + stack.Certs.CAFile:        "/token is not trusted",
		"CAIRN_KAFKA_OAUTH_SCOPE=elsewhere":                 "invalid_token",
	}
}

// outlast repeats write until c has been given n more tokens.
func outlast(t *testing.T, c *tokenClient, n int, write func()) {
	t.Helper()
	want := len(c.Issued()) + n
	must.OK(t, teststack.Eventually(func() error {
		write()
		if got := len(c.Issued()); got < want {
			return fmt.Errorf("%d tokens were issued, want %d", got, want)
		}
		return nil
	}))
}

// outage takes the token server away from c, and repeats write until it is back. It asks for so many
// refusals, a second apart, that the last token expires meanwhile.
func outage(t *testing.T, c *tokenClient, write func()) {
	t.Helper()
	c.Fail(503)
	want := c.Denied() + int(shortLife.Seconds()) + 1
	go func() {
		defer c.Fail(0)
		for c.Denied() < want && t.Context().Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
	}()
	outlast(t, c, 1, write)
	outlast(t, c, 1, write) // in case the first was on its way when the outage began
	if c.Denied() < want {
		t.Error("the client got a token during the outage")
	}
}

func wantNoLeak(t *testing.T, c *tokenClient, text string) {
	t.Helper()
	if c.Leaked(text) {
		t.Errorf("a secret or a token is in:\n%s", text)
	}
}
