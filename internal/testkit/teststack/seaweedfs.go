package teststack

import (
	"context"
	"crypto/rand"
	"net"
	"path/filepath"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// StartSeaweedFS starts a second kind of S3 server, without TLS, that keeps its files in dir.
// It takes many minutes to build, so CI does not use it.
func StartSeaweedFS(dir string) (*S3, error) {
	program, err := Tool("seaweedfs")
	if err != nil {
		return nil, err
	}
	s := &S3{Addr: FreeAddr(), AccessKey: "cairn", SecretKey: rand.Text()}
	s.URL = "http://" + s.Addr
	port := func(addr string) string {
		_, port, _ := net.SplitHostPort(addr)
		return port
	}
	argv := []string{
		program, "-logtostderr", "server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=256", "-volume.max=32", "-filer",
		"-s3", "-s3.port=" + port(s.Addr), "-s3.port.iceberg=0", "-s3.port.lance=0",
	}
	for _, flag := range []string{"master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc", "s3.port.grpc"} {
		argv = append(argv, "-"+flag+"="+port(FreeAddr()))
	}
	client, err := s.owner()
	if err != nil {
		return nil, err
	}
	// The gateway answers before there is a volume to write to.
	takesWrites := func() error {
		ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
		defer cancel()
		_ = client.MakeBucket(ctx, Bucket, minio.MakeBucketOptions{}) // an earlier try may have made it
		_, err := client.PutObject(ctx, Bucket, "ready", strings.NewReader("ready"), int64(len("ready")), minio.PutObjectOptions{})
		return err
	}
	keys := []string{"AWS_ACCESS_KEY_ID=" + s.AccessKey, "AWS_SECRET_ACCESS_KEY=" + s.SecretKey}
	if s.Process, err = spawn(filepath.Join(dir, "log"), keys, takesWrites, argv...); err != nil {
		return nil, err
	}
	return s, nil
}
