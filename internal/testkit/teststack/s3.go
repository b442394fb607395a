package teststack

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// The bucket that every S3 server starts with, and its region.
const (
	Bucket = "cairn"
	Region = "us-east-1"
)

// S3 is an S3 server.
type S3 struct {
	*Process
	Addr      string // host:port
	URL       string // Addr with its scheme
	AccessKey string
	SecretKey string

	owner *minio.Client
}

// StartS3 starts versitygw, with TLS unless certs is nil. Its files go in dir, which must support user extended attributes.
func StartS3(dir string, certs *Certs) (*S3, error) {
	addr, data := FreeAddr(), filepath.Join(dir, "data")
	if err := os.MkdirAll(data, 0o700); err != nil {
		return nil, err
	}
	args := []string{"--quiet", "--port", addr, "--region", Region}
	if certs != nil {
		args = append(args, "--cert", certs.CertFile, "--key", certs.KeyFile)
	}
	return startS3("versitygw", dir, addr, certs, append(args, "posix", data))
}

// StartSeaweedFS starts a second kind of S3 server, without TLS, that keeps its files in dir.
// It takes many minutes to build, so CI does not use it.
func StartSeaweedFS(dir string) (*S3, error) {
	addr := FreeAddr()
	port := func(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }
	args := []string{
		"-logtostderr", "server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=256", "-volume.max=32", "-filer",
		"-s3", "-s3.port=" + port(addr), "-s3.port.iceberg=0", "-s3.port.lance=0",
	}
	for _, flag := range []string{"master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc"} {
		args = append(args, "-"+flag+"="+port(FreeAddr()))
	}
	return startS3("seaweedfs", dir, addr, nil, args)
}

func startS3(tool, dir, addr string, certs *Certs, args []string) (*S3, error) {
	program, err := Tool(tool)
	if err != nil {
		return nil, err
	}
	s := &S3{Addr: addr, AccessKey: "cairn", SecretKey: rand.Text()}
	transport := &http.Transport{DisableKeepAlives: true}
	if certs != nil {
		transport.TLSClientConfig = certs.Client
	}
	s.owner = must.Get(minio.New(addr, &minio.Options{
		Creds:  credentials.NewStaticV4(s.AccessKey, s.SecretKey, ""),
		Secure: certs != nil, Region: Region, Transport: transport, MaxRetries: 1,
	}))
	s.URL = s.owner.EndpointURL().String()
	keys := []string{
		"ROOT_ACCESS_KEY=" + s.AccessKey, "ROOT_SECRET_KEY=" + s.SecretKey, // for versitygw
		"AWS_ACCESS_KEY_ID=" + s.AccessKey, "AWS_SECRET_ACCESS_KEY=" + s.SecretKey, // for SeaweedFS
	}
	s.Process, err = spawn(filepath.Join(dir, "log"), keys, s.ping, append([]string{program}, args...)...)
	return s, err
}

// ping makes the bucket and writes to it, since SeaweedFS answers before it has a volume to write to.
func (s *S3) ping() error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	_ = s.owner.MakeBucket(ctx, Bucket, minio.MakeBucketOptions{}) // an earlier try may have made it
	_, err := s.owner.PutObject(ctx, Bucket, "ready", strings.NewReader("ready"), int64(len("ready")), minio.PutObjectOptions{})
	return cmp.Or(err, s.owner.RemoveObject(ctx, Bucket, "ready", minio.RemoveObjectOptions{}))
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

// A Grant allows a user an action, such as s3:GetObject, on a resource: the bucket, or a pattern of keys after it.
type Grant struct{ User, Action, Resource string }

// Restrict restarts versitygw with a bucket policy of just these grants. It keeps the users
// in dir, and returns the server as each of them sees it.
func (s *S3) Restrict(dir string, grants []Grant) (map[string]*S3, error) {
	users, accounts := make(map[string]*S3), make(map[string]any)
	var statements []any
	for _, g := range grants {
		if users[g.User] == nil {
			user := *s
			user.AccessKey, user.SecretKey = g.User, rand.Text()
			users[g.User] = &user
			accounts[g.User] = map[string]string{"access": g.User, "secret": user.SecretKey, "role": "user"}
		}
		statements = append(statements, map[string]any{
			"Effect": "Allow", "Principal": []string{g.User}, "Action": g.Action, "Resource": "arn:aws:s3:::" + g.Resource,
		})
	}
	file, _ := json.Marshal(map[string]any{"accessAccounts": accounts})
	if err := os.WriteFile(filepath.Join(dir, "users.json"), file, 0o600); err != nil {
		return nil, err
	}
	s.env = append(s.env, "VGW_IAM_DIR="+dir)
	if err := s.Restart(); err != nil {
		return nil, err
	}
	policy, _ := json.Marshal(map[string]any{"Version": "2012-10-17", "Statement": statements})
	return users, s.owner.SetBucketPolicy(context.Background(), Bucket, string(policy))
}
