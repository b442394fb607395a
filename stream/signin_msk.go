package stream

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/segmentio/kafka-go/sasl"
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
	sign := func(ctx context.Context) (*token, error) {
		keys, err := creds.GetWithContext(&credentials.CredContext{Context: ctx})
		if err != nil {
			return nil, passing{fmt.Errorf("get the credentials of the instance's role: %v", err)}
		}
		return mskToken(keys, region, time.Now()), nil
	}
	return &bearer{
		tokens: newTokenCache("the instance's role", sign, cfg.Logger),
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
// with Signature Version 4, in base64. Nobody fetches that URL. minio-go presigns for S3 alone.
func mskToken(keys credentials.Value, region string, now time.Time) *token {
	const algorithm = "AWS4-HMAC-SHA256"
	host, stamp := "kafka."+region+".amazonaws.com", now.UTC().Format("20060102T150405Z")
	scope := []string{now.UTC().Format("20060102"), region, "kafka-cluster", "aws4_request"}
	params := url.Values{
		"Action":              {"kafka-cluster:Connect"},
		"X-Amz-Algorithm":     {algorithm},
		"X-Amz-Credential":    {keys.AccessKeyID + "/" + strings.Join(scope, "/")},
		"X-Amz-Date":          {stamp},
		"X-Amz-Expires":       {strconv.Itoa(int(mskTokenLifetime.Seconds()))},
		"X-Amz-SignedHeaders": {"host"},
	}
	if keys.SessionToken != "" {
		params.Set("X-Amz-Security-Token", keys.SessionToken)
	}
	query := strings.ReplaceAll(params.Encode(), "+", "%20")
	request := strings.Join([]string{"GET", "/", query, "host:" + host, "", "host", hexSHA256("")}, "\n")
	key := []byte("AWS4" + keys.SecretAccessKey)
	for _, part := range scope {
		key = hmacSHA256(key, part)
	}
	signature := hmacSHA256(key, strings.Join([]string{algorithm, stamp, strings.Join(scope, "/"), hexSHA256(request)}, "\n"))
	signed := fmt.Sprintf("https://%s/?%s&X-Amz-Signature=%x&User-Agent=%s", host, query, signature, clientID)

	t := &token{value: base64.RawURLEncoding.EncodeToString([]byte(signed)), expires: now.Add(mskTokenLifetime)}
	if keys.Expiration.After(now) && keys.Expiration.Before(t.expires) {
		t.expires = keys.Expiration
	}
	return t
}

func hexSHA256(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:])
}

func hmacSHA256(key []byte, text string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(text))
	return mac.Sum(nil)
}
