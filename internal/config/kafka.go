package config

import (
	"log/slog"
	"strings"

	"github.com/cairn-search/cairn/stream"
)

// Kafka says how to reach the brokers. Embed it with the tag `embed:""`.
type Kafka struct {
	Brokers  Address `name:"kafka" group:"Kafka" default:"127.0.0.1:9092" placeholder:"HOST:PORT" help:"Kafka brokers, separated by commas."`
	TLS      TLS     `embed:"" prefix:"kafka-" group:"Kafka"`
	SASL     string  `name:"kafka-sasl" group:"Kafka" placeholder:"MECHANISM" help:"Log in with plain, scram-sha-256 or scram-sha-512."`
	User     string  `name:"kafka-user" group:"Kafka" placeholder:"NAME" help:"SASL user name."`
	Password Secret  `name:"kafka-password" group:"Kafka" placeholder:"PASSWORD" help:"SASL password."`
}

// Config returns the settings for a Kafka client, which checks them.
func (k Kafka) Config(log *slog.Logger) (stream.Config, error) {
	secure, err := k.TLS.config("kafka")
	return stream.Config{
		Brokers: strings.Split(string(k.Brokers), ","), TLS: secure,
		Mechanism: k.SASL, User: k.User, Password: string(k.Password), Logger: log,
	}, err
}

// Open returns a Kafka client, which the caller closes. It contacts nothing.
func (k Kafka) Open(log *slog.Logger) (*stream.Client, error) {
	cfg, err := k.Config(log)
	if err != nil {
		return nil, err
	}
	client, err := stream.New(cfg)
	if err != nil {
		return nil, Usagef("%w (check --kafka, --kafka-sasl, --kafka-user and --kafka-password)", err)
	}
	return client, nil
}
