package teststack

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// A Grant allows a user an action, such as s3:GetObject, on a resource: the bucket, or a pattern of keys after it.
type Grant struct{ User, Action, Resource string }

// Restrict restarts a server without TLS, with a bucket policy of just these grants. It keeps the users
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
	client, err := s.owner()
	if err != nil {
		return nil, err
	}
	policy, _ := json.Marshal(map[string]any{"Version": "2012-10-17", "Statement": statements})
	return users, client.SetBucketPolicy(context.Background(), Bucket, string(policy))
}

func (s *S3) owner() (*minio.Client, error) {
	return minio.New(s.Addr, &minio.Options{Creds: credentials.NewStaticV4(s.AccessKey, s.SecretKey, ""), Region: Region, MaxRetries: 1})
}
