package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/protocol"
)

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
	topics := admin.DropsTopic(cat, protocol.DropOptions{KeepTopic: c.KeepTopic, DeleteTopic: c.DeleteTopic})
	what := func(topics bool) string {
		if topics {
			return fmt.Sprintf("%s and its topic %s", cat.Name, cat.Topic)
		}
		return cat.Name
	}
	if !c.Yes && s.width > 0 && term.IsTerminal(int(os.Stdin.Fd())) && !s.confirm(ctx, "Delete "+what(topics)+" for good?") {
		return errors.New("nothing was dropped")
	}
	s.progress("deleting files", unknown)
	deleted, err := s.Drop(ctx, cat.Name, topics)
	if err != nil {
		return err
	}
	return s.print(protocol.DropReply{Name: cat.Name, TopicDeleted: deleted}, "Dropped "+what(deleted)+".")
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
