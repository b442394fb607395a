package config_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

func TestOAuthSettings(t *testing.T) {
	k := config.Kafka{Brokers: "127.0.0.1", SASL: "oauthbearer", OAuth: config.OAuth{
		URL: "https://127.0.0.1/token", ClientID: "ann", ClientSecret: secret, Extensions: "logicalCluster=lkc-1, identityPoolId = a=b,",
	}}
	got := must.Get(k.Config(discard)).OAuth
	if got.ClientSecret != secret || !maps.Equal(got.Extensions, map[string]string{"logicalCluster": "lkc-1", "identityPoolId": "a=b"}) {
		t.Errorf("got %+v", got)
	}
	if printed := fmt.Sprintf("%v %#v", k, k); strings.Contains(printed, secret) {
		t.Errorf("printed %s", printed)
	}
	k.OAuth.Extensions = "logicalCluster"
	_, err := k.Open(discard)
	must.Say(t, err, "--kafka-oauth-extensions")
	k.OAuth.CA = "kafka_test.go"
	_, err = k.Open(discard)
	must.Say(t, err, "--kafka-oauth-ca")
}

func TestMSKImpliesTLSAndNoRole(t *testing.T) {
	got := must.Get(config.Kafka{SASL: "AWS-MSK-IAM", Region: "eu-west-3"}.Config(discard))
	if got.TLS == nil || got.AWS != (stream.AWS{Region: "eu-west-3"}) {
		t.Errorf("got %+v", got)
	}
}
