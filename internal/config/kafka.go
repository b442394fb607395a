package config

import (
	"errors"
	"log/slog"
	"strings"

	"github.com/cairn-search/cairn/stream"
)

// Kafka says how to reach the brokers. Embed it with the tag `embed:""`.
type Kafka struct {
	Brokers      Address `name:"kafka" group:"Kafka" default:"127.0.0.1:9092" placeholder:"HOST:PORT" help:"Kafka brokers, separated by commas."`
	TLS          TLS     `embed:"" prefix:"kafka-" group:"Kafka"`
	SASL         string  `name:"kafka-sasl" group:"Kafka" placeholder:"MECHANISM" help:"Log in with plain, scram-sha-256, scram-sha-512, oauthbearer or aws-msk-iam."`
	User         string  `name:"kafka-user" group:"Kafka" placeholder:"NAME" help:"SASL user name."`
	Password     Secret  `name:"kafka-password" group:"Kafka" placeholder:"PASSWORD" help:"SASL password."`
	OAuth        OAuth   `embed:"" prefix:"kafka-oauth-" group:"Kafka"`
	Region       string  `name:"kafka-region" group:"Kafka" placeholder:"NAME" help:"AWS region for aws-msk-iam, if neither the brokers' names nor AWS_REGION give it."`
	InstanceRole bool    `name:"kafka-instance-role" group:"Kafka" help:"For aws-msk-iam, take credentials from the machine's or pod's role."`
}

// OAuth says where SASL oauthbearer gets its tokens.
type OAuth struct {
	URL          Address `name:"url" placeholder:"URL" help:"Token endpoint for oauthbearer."`
	ClientID     string  `name:"client-id" placeholder:"ID" help:"OAuth client id."`
	ClientSecret Secret  `name:"client-secret" placeholder:"SECRET" help:"OAuth client secret."`
	Scope        string  `name:"scope" placeholder:"SCOPE" help:"Scopes to ask for, separated by spaces."`
	Extensions   string  `name:"extensions" placeholder:"KEY=VALUE,..." help:"SASL extensions, such as logicalCluster and identityPoolId."`
	CA           string  `name:"ca" placeholder:"FILE" help:"Trust these PEM certificates for the token server."`
}

func (o OAuth) config() (stream.OAuth, error) {
	extensions := map[string]string{}
	for pair := range strings.SplitSeq(o.Extensions, ",") {
		if strings.TrimSpace(pair) != "" {
			key, value, _ := strings.Cut(pair, "=")
			extensions[strings.TrimSpace(key)] = strings.TrimSpace(value)
		}
	}
	secure, err := TLS{CA: o.CA}.config("kafka-oauth")
	return stream.OAuth{
		URL: string(o.URL), ClientID: o.ClientID, ClientSecret: string(o.ClientSecret),
		Scope: o.Scope, Extensions: extensions, TLS: secure,
	}, err
}

// Config returns the settings for a Kafka client, which checks them.
func (k Kafka) Config(log *slog.Logger) (stream.Config, error) {
	if strings.EqualFold(k.SASL, "aws-msk-iam") {
		k.TLS.TLS = true // MSK offers IAM only over TLS
	}
	secure, tlsErr := k.TLS.config("kafka")
	oauth, oauthErr := k.OAuth.config()
	return stream.Config{
		Brokers: strings.Split(string(k.Brokers), ","), TLS: secure,
		Mechanism: k.SASL, User: k.User, Password: string(k.Password),
		OAuth: oauth, AWS: stream.AWS{Region: k.Region, InstanceRole: k.InstanceRole}, Logger: log,
	}, errors.Join(tlsErr, oauthErr)
}

// Open returns a Kafka client, which the caller closes. It contacts nothing.
func (k Kafka) Open(log *slog.Logger) (*stream.Client, error) {
	cfg, err := k.Config(log)
	if err != nil {
		return nil, err
	}
	client, err := stream.New(cfg)
	if err != nil {
		return nil, Usagef("%w (check --kafka, --kafka-sasl, %s)", err, k.signInFlags())
	}
	return client, nil
}

func (k Kafka) signInFlags() string {
	switch strings.ToLower(k.SASL) {
	case "oauthbearer":
		return "--kafka-oauth-url, --kafka-oauth-client-id, --kafka-oauth-client-secret and --kafka-oauth-extensions"
	case "aws-msk-iam":
		return "--kafka-region and --kafka-instance-role"
	}
	return "--kafka-user and --kafka-password"
}
