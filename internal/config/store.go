package config

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/cairn-search/cairn/internal/retry"
	"github.com/cairn-search/cairn/objectstore"
)

// Store says where collections are kept. Embed it with the tag `embed:""`.
type Store struct {
	Location     string  `name:"store" group:"Store" placeholder:"LOCATION" help:"s3://bucket/prefix, or a directory."`
	Endpoint     Address `name:"s3-endpoint" group:"Store" placeholder:"URL" help:"S3 server, if not Amazon's. The keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."`
	Region       string  `name:"s3-region" group:"Store" placeholder:"NAME" help:"S3 region, if AWS_REGION is not set."`
	CA           string  `name:"s3-ca" group:"Store" placeholder:"FILE" help:"Trust these PEM certificates instead of the system's."`
	InstanceRole bool    `name:"s3-instance-role" group:"Store" help:"Take credentials from the machine's or pod's role."`
}

// Open returns the store, for reading. It contacts nothing.
func (s Store) Open() (objectstore.Store, error) {
	if s.Location == "" {
		return nil, Usagef("no store is set: give --store or CAIRN_STORE, or source the env file that 'cairn dev' writes")
	}
	secure, err := TLS{CA: s.CA}.config("s3")
	if err != nil {
		return nil, err
	}
	return objectstore.Open(s.Location, objectstore.Config{
		Endpoint: string(s.Endpoint), Region: s.Region, InstanceRole: s.InstanceRole, TLS: secure,
	})
}

// OpenForWriting returns the store once it has passed the probe.
func (s Store) OpenForWriting(ctx context.Context) (objectstore.Store, error) {
	store, err := s.Open()
	if err != nil {
		return nil, err
	}
	return store, objectstore.Probe(ctx, store)
}

// WaitForWriting is OpenForWriting for a worker, which waits while the store is down or busy.
func (s Store) WaitForWriting(ctx context.Context, log *slog.Logger) (store objectstore.Store, err error) {
	unavailable := func(err error) bool { return errors.Is(err, objectstore.ErrUnavailable) }
	err = retry.Policy{First: time.Second, Longest: 15 * time.Second}.Do(ctx, unavailable, func() error {
		if store, err = s.OpenForWriting(ctx); unavailable(err) {
			log.Warn("the store is not available yet", "error", err)
		}
		return err
	})
	return store, err
}
