package config

import (
	"log/slog"
	"net"
	"slices"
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

// Config returns the settings for a Kafka client.
func (k Kafka) Config(log *slog.Logger) (stream.Config, error) {
	cfg := stream.Config{Mechanism: strings.ToLower(k.SASL), User: k.User, Password: string(k.Password), Logger: log}
	for broker := range strings.SplitSeq(string(k.Brokers), ",") {
		broker = strings.TrimSpace(broker)
		if _, _, err := net.SplitHostPort(broker); err != nil {
			broker += ":9092"
		}
		if host, _, err := net.SplitHostPort(broker); err != nil || host == "" || strings.ContainsAny(broker, "/@") {
			return cfg, Usagef("--kafka: %q is not a list like host1:9092,host2:9092", k.Brokers)
		}
		cfg.Brokers = append(cfg.Brokers, broker)
	}
	switch {
	case cfg.Mechanism == "" && (k.User != "" || k.Password != ""):
		return cfg, Usagef("--kafka-user and --kafka-password need --kafka-sasl")
	case !slices.Contains([]string{"", "plain", "scram-sha-256", "scram-sha-512"}, cfg.Mechanism):
		return cfg, Usagef("--kafka-sasl must be plain, scram-sha-256 or scram-sha-512")
	case cfg.Mechanism != "" && (k.User == "" || k.Password == ""):
		return cfg, Usagef("--kafka-sasl needs --kafka-user and --kafka-password")
	}
	var err error
	cfg.TLS, err = k.TLS.config("kafka")
	return cfg, err
}

// Open returns a Kafka client, which the caller closes. It contacts nothing.
func (k Kafka) Open(log *slog.Logger) (*stream.Client, error) {
	cfg, err := k.Config(log)
	if err != nil {
		return nil, err
	}
	return stream.New(cfg)
}
