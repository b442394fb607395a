package stream

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"time"

	awscredentials "github.com/aws/smithy-go/aws-http-auth/credentials"
	"github.com/aws/smithy-go/aws-http-auth/sigv4"
	v4 "github.com/aws/smithy-go/aws-http-auth/v4"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/segmentio/kafka-go/sasl"
	"golang.org/x/oauth2"
)

// mskTokenLifetime is what AWS's own signers give.
const mskTokenLifetime = 15 * time.Minute

var (
	mskBroker = regexp.MustCompile(`\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?\.?(?::\d+)?$`)
	awsRegion = regexp.MustCompile(`^[a-z]+(-[a-z]+)+-\d+$`)
)

func mskMechanism(cfg Config) (sasl.Mechanism, error) {
	if cfg.TLS == nil {
		return nil, errors.New("SASL aws-msk-iam needs TLS")
	}
	region, err := mskRegion(cfg)
	if err != nil {
		return nil, err
	}
	creds, err := mskCredentials(cfg.AWS)
	if err != nil {
		return nil, err
	}
	sign := func(ctx context.Context) (*oauth2.Token, error) {
		keys, err := creds.GetWithContext(&credentials.CredContext{Context: ctx})
		if err != nil {
			return nil, temporary{fmt.Errorf("get the credentials of the instance's role: %v", err)}
		}
		return mskToken(keys, region, time.Now())
	}
	return &bearer{
		tokens: &tokenCache{source: "the instance's role", fetch: sign, log: cfg.Logger},
		advice: "check the AWS credentials, that the cluster is in " + region + ", and that their policy allows kafka-cluster:Connect",
	}, nil
}

// mskRegion trusts a broker's name over the variables, which say where this program runs.
func mskRegion(cfg Config) (string, error) {
	region := cfg.AWS.Region
	for _, broker := range cfg.Brokers {
		if m := mskBroker.FindStringSubmatch(strings.ToLower(strings.TrimSpace(broker))); m != nil {
			region = cmp.Or(region, m[1])
		}
	}
	region = cmp.Or(region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	if !awsRegion.MatchString(region) {
		return "", errors.New("SASL aws-msk-iam needs the cluster's region, such as us-east-1: give it, or set AWS_REGION")
	}
	return region, nil
}

func mskCredentials(a AWS) (*credentials.Credentials, error) {
	if a.InstanceRole {
		return credentials.NewIAM(""), nil
	}
	if a.AccessKey == "" && a.SecretKey == "" {
		a.AccessKey, a.SecretKey, a.SessionToken = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN")
	}
	if a.AccessKey == "" || a.SecretKey == "" {
		return nil, errors.New("SASL aws-msk-iam needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ask for the instance role")
	}
	return credentials.NewStaticV4(a.AccessKey, a.SecretKey, a.SessionToken), nil
}

// mskToken returns what MSK takes for a token: a URL for the action kafka-cluster:Connect, presigned
// with Signature Version 4, in base64. Nobody fetches that URL.
func mskToken(keys credentials.Value, region string, now time.Time) (*oauth2.Token, error) {
	query := fmt.Sprintf("Action=kafka-cluster:Connect&X-Amz-Expires=%.0f", mskTokenLifetime.Seconds())
	target := &url.URL{Scheme: "https", Host: "kafka." + region + ".amazonaws.com", Path: "/", RawQuery: query}
	noBody := sha256.Sum256(nil)
	err := sigv4.New().SignRequest(&sigv4.SignRequestInput{
		Request: &http.Request{Method: http.MethodGet, URL: target, Header: http.Header{}}, PayloadHash: noBody[:],
		Credentials: awscredentials.Credentials{AccessKeyID: keys.AccessKeyID, SecretAccessKey: keys.SecretAccessKey, SessionToken: keys.SessionToken},
		Service:     "kafka-cluster", Region: region, Time: now, SignatureType: v4.SignatureTypeQueryString,
	})
	signed := target.String() + "&User-Agent=" + clientID
	t := &oauth2.Token{AccessToken: base64.RawURLEncoding.EncodeToString([]byte(signed)), Expiry: now.Add(mskTokenLifetime)}
	if keys.Expiration.After(now) && keys.Expiration.Before(t.Expiry) {
		t.Expiry = keys.Expiration
	}
	return t, err
}
