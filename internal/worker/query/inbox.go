package query

import (
	"sync"

	"github.com/nats-io/nats.go"
)

// inboxLength is how many requests may wait to be admitted or refused, which takes microseconds. NATS drops more.
const inboxLength = 1 << 15

// inbox takes the requests of all the endpoints. A subscription with a handler of its own would cost a goroutine,
// which is most of what a sleeping collection keeps.
type inbox struct {
	messages  chan *nats.Msg
	flushes   chan chan struct{}
	endpoints *sync.Map // by subject
}

func newInbox() inbox {
	return inbox{messages: make(chan *nats.Msg, inboxLength), flushes: make(chan chan struct{}), endpoints: new(sync.Map)}
}

// run passes each request to its endpoint, until the inbox is closed.
func (in inbox) run() {
	for {
		select {
		case msg := <-in.messages:
			in.deliver(msg)
		case done, open := <-in.flushes:
			if !open {
				return
			}
			for range len(in.messages) {
				in.deliver(<-in.messages)
			}
			close(done)
		}
	}
}

func (in inbox) close() { close(in.flushes) }

func (in inbox) deliver(msg *nats.Msg) {
	if e, ok := in.endpoints.Load(msg.Subject); ok && msg.Reply != "" {
		e.(*endpoint).receive(msg)
	}
}

// add has an endpoint join the queue group of its subject.
func (in inbox) add(nc *nats.Conn, e *endpoint) (err error) {
	in.endpoints.Store(e.subject, e)
	if e.sub, err = nc.ChanQueueSubscribe(e.subject, serviceName, in.messages); err != nil {
		in.endpoints.Delete(e.subject)
	}
	return err
}

// remove forgets endpoints that have left their queue groups, once they have had the requests that came before.
func (in inbox) remove(endpoints []*endpoint) {
	done := make(chan struct{})
	in.flushes <- done
	<-done
	for _, e := range endpoints {
		in.endpoints.CompareAndDelete(e.subject, e)
	}
}
