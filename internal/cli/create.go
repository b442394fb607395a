package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/collection"
)

type createCommand struct {
	Name        collectionName `arg:"" help:"Up to 64 letters, digits, - and _."`
	Dim         int            `required:"" placeholder:"N" help:"The length of every vector."`
	Metric      string         `default:"l2" enum:"l2,cosine,dot,l1" placeholder:"METRIC" help:"l2, cosine, dot or l1."`
	Partitions  *int           `placeholder:"N" help:"Kafka partitions, and so the most ingest workers (default 4, or what the topic has)."`
	Shards      int            `default:"1" placeholder:"N" help:"Parts to split the index in, so that workers can hold some each."`
	Topic       string         `placeholder:"T" help:"The Kafka topic, which may exist already (default cairn.NAME)."`
	Replicas    *int           `placeholder:"N" help:"Replication factor of new topics (default the cluster's)."`
	IfNotExists bool           `help:"Succeed if the collection exists with this dimension and metric."`
}

func (*createCommand) Help() string {
	return `None of these settings can change later. Text embeddings usually want cosine. Examples:

	cairn create docs --dim 384 --metric cosine
	cairn create images --dim 768 --partitions 16 --shards 4 --topic ml.image-vectors`
}

func (c *createCommand) Validate() error {
	if c.Shards < 1 || c.Partitions != nil && *c.Partitions < 1 || c.Replicas != nil && *c.Replicas < 1 {
		return errors.New("--partitions, --shards and --replicas must be at least 1")
	}
	return nil
}

func (c *createCommand) Run(ctx context.Context, s *session) error {
	metric, err := index.ParseMetric(c.Metric)
	if err != nil {
		return err
	}
	want := admin.Settings{
		Name: string(c.Name), Schema: index.Schema{Dim: c.Dim, Metric: metric}, Topic: c.Topic,
		Partitions: orZero(c.Partitions), Shards: c.Shards, Replicas: orZero(c.Replicas),
	}
	verb := "Created"
	cat, err := s.Create(ctx, want)
	if c.IfNotExists && errors.Is(err, collection.ErrExists) {
		verb = "Kept"
		if cat, err = s.Catalog(ctx, want.Name); err == nil && cat.Schema != want.Schema {
			err = fmt.Errorf("collection %q already exists, with %s and the metric %s", cat.Name, count(cat.Dim, "dimension"), cat.Metric)
		}
	}
	if err != nil {
		return err
	}
	return s.print(cat.Settings, fmt.Sprintf("%s %s: %s, %s, %s, on topic %s with %s.", verb, cat.Name,
		count(cat.Dim, "dimension"), cat.Metric, count(cat.Shards, "shard"), cat.Topic, count(cat.Partitions, "partition")))
}

type dropCommand struct {
	Name        collectionName `arg:"" predictor:"collection" help:"The collection."`
	KeepTopic   bool           `xor:"topic" help:"Keep the Kafka topic, even if it is cairn.NAME."`
	DeleteTopic bool           `xor:"topic" help:"Delete the Kafka topic, even if it was named with --topic."`
	Yes         bool           `short:"y" help:"Do not ask first, even on a terminal."`
}

func (*dropCommand) Help() string {
	return `Deletes every row and snapshot, for good. The default topic, cairn.NAME, goes too. A topic with any other name stays. Example:

	cairn drop docs`
}

func (c *dropCommand) Run(ctx context.Context, s *session) error {
	cat, err := s.Catalog(ctx, string(c.Name))
	if err != nil {
		return err
	}
	topics := c.DeleteTopic || !c.KeepTopic && cat.Topic == collection.DefaultTopic(cat.Name)
	what := func(topics bool) string {
		if topics {
			return fmt.Sprintf("%s and its topic %s", cat.Name, cat.Topic)
		}
		return cat.Name
	}
	if !c.Yes && s.width > 0 && term.IsTerminal(int(os.Stdin.Fd())) && !s.confirm(ctx, "Delete "+what(topics)+" for good?") {
		return errors.New("nothing was dropped")
	}
	progress := s.track("deleting files")
	deleted, err := s.Drop(ctx, cat.Name, topics)
	if progress.stop(); err != nil {
		return err
	}
	return s.print(map[string]any{"name": cat.Name, "topic_deleted": deleted}, "Dropped "+what(deleted)+".")
}

func (c *console) confirm(ctx context.Context, question string) bool {
	fmt.Fprintf(c, "%s [y/N] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		return false
	case word := <-answer:
		return word == "y" || word == "yes"
	}
}
