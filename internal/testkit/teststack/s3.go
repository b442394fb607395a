package teststack

import (
	"context"
	"crypto/rand"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/cairn-search/cairn/objectstore"
)

// The bucket that every S3 server starts with, and its region.
const (
	Bucket = "cairn"
	Region = "us-east-1"
)

// S3 is a versitygw server. Its directory must support user extended attributes.
type S3 struct {
	*Process
	Addr      string // host:port
	URL       string // Addr with its scheme
	AccessKey string
	SecretKey string
}

// StartS3 starts a server that keeps its files in dir, with TLS unless certs is nil.
func StartS3(dir string, certs *Certs) (*S3, error) {
	program, err := Tool("versitygw")
	if err != nil {
		return nil, err
	}
	data := filepath.Join(dir, "data")
	if err := os.MkdirAll(data, 0o700); err != nil {
		return nil, err
	}
	s := &S3{Addr: FreeAddr(), AccessKey: "cairn", SecretKey: rand.Text()}
	argv := []string{program, "--quiet", "--port", s.Addr, "--region", Region}
	transport := &http.Transport{DisableKeepAlives: true}
	if certs != nil {
		argv = append(argv, "--cert", certs.CertFile, "--key", certs.KeyFile)
		transport.TLSClientConfig = certs.Client
	}
	client, err := minio.New(s.Addr, &minio.Options{
		Creds:  credentials.NewStaticV4(s.AccessKey, s.SecretKey, ""),
		Secure: certs != nil, Region: Region, Transport: transport, MaxRetries: 1,
	})
	if err != nil {
		return nil, err
	}
	s.URL = client.EndpointURL().String()
	hasBucket := func() error {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		if exists, err := client.BucketExists(ctx, Bucket); exists || err != nil {
			return err
		}
		return client.MakeBucket(ctx, Bucket, minio.MakeBucketOptions{Region: Region})
	}
	keys := []string{"ROOT_ACCESS_KEY=" + s.AccessKey, "ROOT_SECRET_KEY=" + s.SecretKey}
	if s.Process, err = spawn(filepath.Join(dir, "log"), keys, hasBucket, append(argv, "posix", data)...); err != nil {
		return nil, err
	}
	return s, nil
}

// Config returns what objectstore.Open needs for a server without TLS.
func (s *S3) Config() objectstore.Config {
	return objectstore.Config{Endpoint: s.URL, Region: Region, AccessKey: s.AccessKey, SecretKey: s.SecretKey}
}

// Env returns the settings that keep a Cairn store under prefix in the bucket.
func (s *S3) Env(prefix string) []string {
	return []string{
		"CAIRN_STORE=s3://" + Bucket + "/" + prefix,
		"CAIRN_S3_ENDPOINT=" + s.URL,
		"AWS_ACCESS_KEY_ID=" + s.AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + s.SecretKey,
		"AWS_REGION=" + Region,
	}
}
