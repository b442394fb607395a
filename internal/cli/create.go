package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/protocol"
)

type createCommand struct {
	Name          collectionName `arg:"" help:"Up to 64 letters, digits, - and _."`
	Dim           int            `required:"" placeholder:"N" help:"The length of every vector."`
	Metric        string         `default:"l2" enum:"l2,cosine,dot,l1" placeholder:"METRIC" help:"l2, cosine, dot or l1."`
	Partitions    *int           `placeholder:"N" help:"Kafka partitions, and so the most ingest workers (default 1, or what the topic has)."`
	Shards        int            `default:"1" placeholder:"N" help:"Parts to split the index in, so that workers can hold some each."`
	Topic         string         `placeholder:"T" help:"The Kafka topic, which may exist already (default cairn.NAME)."`
	Replicas      *int           `placeholder:"N" help:"Replication factor of new topics (default the cluster's; raised to 3 where there are that many brokers)."`
	IDColumn      string         `name:"id-column" placeholder:"NAME" help:"The member or column of each message that holds the id (default id, or else the key). A,B makes the id a/b of two."`
	VectorColumn  string         `placeholder:"NAME" help:"The one that holds the vector (default vector, or else embedding)."`
	Keyed         bool           `help:"Each message is one row under its own key, so the topic may be compacted."`
	ExcludeColumn []string       `placeholder:"NAME" sep:"none" help:"Neither store nor index this column. Repeatable."`
	NullVector    string         `enum:",keep,clear" default:"" placeholder:"keep|clear" help:"What a null vector does, if the source also sends it for one that has not changed."`
	Writable      bool           `help:"Let Cairn's clients write to a topic that Cairn did not create."`
	FromStart     bool           `help:"Read the whole topic, also under a name that was dropped."`
	IfNotExists   bool           `help:"Succeed if the collection exists with this dimension and metric."`
}

func (*createCommand) Help() string {
	return `None of these settings can change later. Text embeddings usually want cosine. Examples:

	cairn create docs --dim 384 --metric cosine
	cairn create images --dim 768 --partitions 16 --shards 4 --topic ml.image-vectors
	cairn create items --dim 384 --topic shop.public.items --id-column tenant,sku --keyed`
}

func (c *createCommand) Validate() error {
	if c.Shards < 1 || c.Partitions != nil && *c.Partitions < 1 || c.Replicas != nil && *c.Replicas < 1 {
		return errors.New("--partitions, --shards and --replicas must be at least 1")
	}
	return nil
}

func (c *createCommand) Run(ctx context.Context, s *session) error {
	made, err := s.Ensure(ctx, protocol.CreateRequest{Name: string(c.Name), CreateOptions: protocol.CreateOptions{
		Dim: c.Dim, Metric: c.Metric, Topic: c.Topic, Partitions: orZero(c.Partitions), Shards: c.Shards, Replicas: orZero(c.Replicas),
		IDColumn: c.IDColumn, VectorColumn: c.VectorColumn, Keyed: c.Keyed, IfNotExists: c.IfNotExists,
		ExcludeColumns: c.ExcludeColumn, NullVector: c.NullVector, Writable: c.Writable, FromStart: c.FromStart,
	}})
	if err != nil {
		return err
	}
	verb := "Kept"
	if made.Created {
		verb = "Created"
	}
	if made.ReadOnly {
		defer s.note("Cairn did not create that topic, so its clients will not write to it. --writable would let them.")
	}
	return s.print(made, fmt.Sprintf("%s %s: %s, %s, %s, on topic %s with %s.", verb, made.Name,
		count(made.Dim, "dimension"), made.Metric, count(made.Shards, "shard"), made.Topic, count(made.Partitions, "partition")))
}
