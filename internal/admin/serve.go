package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

const (
	serviceQueue = "cairn-admin"
	// A request mostly waits for servers. Past this many, one is refused and not queued, since one that ran
	// after its caller had given up might drop a collection that has been made again.
	maxRequests = 64
	// listPage leaves a reply well under NATS's default limit, even with the longest names.
	listPage = 200
)

// Serve answers the admin subjects on conn, until stop is called. That waits for the requests in hand, and cuts them
// short after a grace. Cfg.NATS is not used.
func Serve(conn *nats.Conn, cfg Config) (stop func(), err error) {
	const grace = 5 * time.Second
	ctx, cancel := context.WithCancel(context.Background())
	s := &server{admin: New(cfg), conn: conn}
	s.admin.nats = func() (*nats.Conn, error) { return conn, nil }
	s.running.SetLimit(maxRequests)
	var subs []*nats.Subscription
	stop = func() {
		for _, sub := range subs {
			_ = sub.Unsubscribe() // it fails only if the connection has closed
		}
		s.mu.Lock()
		s.stopped = true
		s.mu.Unlock()
		defer time.AfterFunc(grace, cancel).Stop()
		_ = s.running.Wait() // handlers reply with their errors
		cancel()
		s.admin.Close()
	}
	for subject, run := range map[string]handler{protocol.AdminCreate: handleCreate, protocol.AdminDrop: handleDrop, protocol.AdminList: handleList} {
		sub, err := conn.QueueSubscribe(subject, serviceQueue, func(msg *nats.Msg) { s.start(ctx, msg, run) })
		if err != nil {
			stop()
			return nil, fmt.Errorf("subscribing to %s: %w", subject, err)
		}
		subs = append(subs, sub)
	}
	return stop, nil
}

type server struct {
	admin   *Admin
	conn    *nats.Conn
	running errgroup.Group

	mu      sync.Mutex
	stopped bool
}

// handler answers the body of a request. Warnings has all that a's work has reported so far.
type handler func(ctx context.Context, a *Admin, body []byte, warnings *[]string) (reply any, err error)

func (s *server) start(ctx context.Context, msg *nats.Msg, run handler) {
	// Anyone may ask a worker to reply to an admin subject. Such a message has no reply subject of its own.
	if msg.Reply == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || !s.running.TryGo(func() error { s.send(s.answer(ctx, msg, run)); return nil }) {
		s.send(protocol.Errorf(protocol.Overloaded, "the admin worker is busy or stopping, and did nothing").Msg(msg.Reply))
	}
}

// send leaves a failure to show as the caller's timeout.
func (s *server) send(reply *nats.Msg) { _ = s.conn.PublishMsg(reply) }

func (s *server) answer(ctx context.Context, msg *nats.Msg, run handler) *nats.Msg {
	ctx, cancel := context.WithTimeout(ctx, protocol.MaxTimeout)
	defer cancel()
	var warnings []string
	shared := s.admin
	a := &Admin{cfg: shared.cfg, store: shared.store, kafka: shared.kafka, nats: shared.nats, client: shared.client}
	a.cfg.Warn = func(message string) { warnings = append(warnings, config.Redact(message)) }
	reply, err := run(ctx, a, msg.Data, &warnings)
	var data []byte
	if err == nil {
		data, err = json.Marshal(reply)
	}
	if err != nil {
		return protocol.Errorf(codeOf(err), "%s", config.Redact(err.Error())).Msg(msg.Reply)
	}
	return &nats.Msg{Subject: msg.Reply, Data: data}
}

func codeOf(err error) protocol.Code {
	_, misused := errors.AsType[config.UsageError](err)
	switch {
	case misused, errors.Is(err, stream.ErrCompacted), errors.Is(err, protocol.BadRequest):
		return protocol.BadRequest
	case errors.Is(err, collection.ErrExists):
		return protocol.Exists
	case errors.Is(err, collection.ErrNotFound):
		return protocol.NotFound
	case errors.Is(err, stream.ErrUnreachable), config.Unreachable(err):
		return protocol.Unavailable
	}
	return protocol.Internal
}

func handleCreate(ctx context.Context, a *Admin, body []byte, warnings *[]string) (any, error) {
	var request protocol.CreateRequest
	if err := protocol.ParseAdmin(body, &request); err != nil {
		return nil, err
	}
	reply, err := a.Ensure(ctx, request)
	if reply.Created {
		a.cfg.Logger.Info("created on request", "collection", reply.Name)
	}
	reply.Warnings = *warnings
	return reply, err
}

func handleDrop(ctx context.Context, a *Admin, body []byte, warnings *[]string) (any, error) {
	var request protocol.DropRequest
	if err := protocol.ParseAdmin(body, &request); err != nil {
		return nil, err
	}
	if err := protocol.CheckName(request.Name); err != nil {
		return nil, config.UsageError{Err: err}
	}
	if request.KeepTopic && request.DeleteTopic {
		return nil, config.Usagef("keep_topic and delete_topic cannot go together")
	}
	cat, err := a.Catalog(ctx, request.Name)
	if err != nil {
		return nil, err
	}
	deleted, err := a.Drop(ctx, cat.Name, DropsTopic(cat, request.DropOptions))
	if err == nil {
		a.cfg.Logger.Info("dropped on request", "collection", cat.Name)
	}
	return protocol.DropReply{Name: cat.Name, TopicDeleted: deleted, Warnings: *warnings}, err
}

func handleList(ctx context.Context, a *Admin, body []byte, _ *[]string) (any, error) {
	var request protocol.ListRequest
	if err := protocol.ParseAdmin(body, &request); err != nil {
		return nil, err
	}
	list, err := a.list(ctx, request.Cursor, listPage+1)
	if len(list) > listPage {
		return protocol.ListReply{Collections: list[:listPage], Cursor: list[listPage-1].Name}, err
	}
	return protocol.ListReply{Collections: list}, err
}
