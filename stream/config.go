package stream

import (
	"crypto/tls"
	"log/slog"
)

// Config says how to reach a Kafka cluster.
type Config struct {
	// Brokers are addresses to start from, as host:port. The port defaults to 9092.
	Brokers []string
	// TLS turns encryption on, unless it is nil.
	TLS *tls.Config
	// Mechanism is "plain", "scram-sha-256", "scram-sha-512", "oauthbearer" or
	// "aws-msk-iam", in either case, or empty for no SASL.
	Mechanism string
	// User and Password are for plain and SCRAM.
	User, Password string
	// OAuth is for oauthbearer.
	OAuth OAuth
	// AWS is for aws-msk-iam, which also needs TLS.
	AWS AWS
	// Logger hears about group membership and weakened guarantees. The default is slog.Default().
	Logger *slog.Logger
}

// OAuth says how to get tokens with OAuth's client credentials grant.
type OAuth struct {
	// URL is the token endpoint.
	URL                    string
	ClientID, ClientSecret string
	// Scope is optional. Several are separated by spaces.
	Scope string
	// Extensions go to the broker with each token, as Confluent Cloud's
	// logicalCluster and identityPoolId must.
	Extensions map[string]string
	// TLS replaces the default HTTPS settings, to trust a private CA, say.
	TLS *tls.Config
}

// AWS says how to sign in to Amazon MSK with IAM.
type AWS struct {
	// Region defaults to the one in a broker's name, then $AWS_REGION, then
	// $AWS_DEFAULT_REGION.
	Region string
	// The keys default to $AWS_ACCESS_KEY_ID, $AWS_SECRET_ACCESS_KEY and
	// $AWS_SESSION_TOKEN.
	AccessKey, SecretKey, SessionToken string
	// InstanceRole takes credentials from the machine's or pod's role instead
	// of keys. Without it no metadata service is ever contacted.
	InstanceRole bool
}
