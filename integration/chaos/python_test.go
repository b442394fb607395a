//go:build chaos

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// python is a process that runs driver.py.
type python struct {
	clients, calls atomic.Int64
	waiting        sync.Map      // call number → chan answer
	ended          chan struct{} // closed when its output ends

	mu    sync.Mutex
	input io.Writer
}

type answer struct {
	Call   int64
	Result json.RawMessage
	Error  *client.Error
}

// startPython runs the client of the checkout at root.
func startPython(t *testing.T, c *cluster, root, logName string) *python {
	env := append(slices.Clone(c.env), "PYTHONPATH="+filepath.Join(root, "client", "python", "src"))
	cmd := teststack.Command(t.Context(), env, must.Get(teststack.Tool("python")), "driver.py")
	log := must.Get(os.Create(filepath.Join(c.dir, logName)))
	defer log.Close()
	cmd.Stderr = log
	p := &python{input: must.Get(cmd.StdinPipe()), ended: make(chan struct{})}
	output := json.NewDecoder(must.Get(cmd.StdoutPipe()))
	must.OK(t, cmd.Start())
	go func() {
		defer close(p.ended)
		for a := (answer{}); output.Decode(&a) == nil; a = (answer{}) {
			if waiter, ok := p.waiting.LoadAndDelete(a.Call); ok {
				waiter.(chan answer) <- a
			}
		}
	}()
	t.Cleanup(func() { cmd.Wait() })
	return p
}

// A pythonClient is a cairn.Client with default settings for each collection. It connects on first use.
type pythonClient struct {
	*python
	number int64
}

func (p *python) newClient() *pythonClient { return &pythonClient{p, p.clients.Add(1)} }

// call passes a deadline on as the call's timeout, and leaves it to the client to keep it.
func (c *pythonClient) call(ctx context.Context, method, collection string, call map[string]any, result any) error {
	number, waiter := c.calls.Add(1), make(chan answer, 1)
	call["call"], call["client"], call["method"], call["collection"], call["timeout"] = number, c.number, method, collection, nil
	if deadline, ok := ctx.Deadline(); ok {
		call["timeout"] = time.Until(deadline).Seconds()
	}
	c.waiting.Store(number, waiter)
	c.mu.Lock()
	err := json.NewEncoder(c.input).Encode(call)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	hung := time.After(teststack.Patience)
	for done := ctx.Done(); ; done = nil {
		select {
		case a := <-waiter:
			if a.Error != nil {
				return a.Error
			}
			return protocol.Decode(a.Result, result)
		case <-done:
			if errors.Is(ctx.Err(), context.Canceled) {
				return ctx.Err()
			}
		case <-c.ended:
			return errors.New("Python has ended; see its log")
		case <-hung:
			return fmt.Errorf("Python's %s has not returned in %v", method, teststack.Patience)
		}
	}
}

// Put takes only patches, or none.
func (c *pythonClient) Put(ctx context.Context, collection string, rows []client.Row) (receipt client.Receipt, _ error) {
	method, list := "put", []map[string]any{}
	for _, r := range rows {
		row := map[string]any{"id": r.ID, "vector": widen(r.Vector)}
		if r.Kind == client.Patch {
			method, row["fields"] = "patch", r.Fields
		} else {
			row["_deleted"], row["seq"], row["writer"], row["bare"] = r.Kind == client.Delete, r.Fields["seq"], r.Fields["writer"], r.Fields["bare"]
		}
		list = append(list, row)
	}
	err := c.call(ctx, method, collection, map[string]any{"rows": list}, &receipt.Offsets)
	return receipt, err
}

func (c *pythonClient) DeleteWhere(ctx context.Context, collection string, filter any) (int, client.Receipt, error) {
	var deleted struct {
		Rows    int
		Offsets client.Offsets
	}
	err := c.call(ctx, "delete", collection, map[string]any{"filter": filter}, &deleted)
	return deleted.Rows, client.Receipt{Offsets: deleted.Offsets}, err
}

// widen gives Python the exact values. JSON would have only the digits that tell one float32 from the next.
func widen(vector []float32) (wide []float64) {
	for _, x := range vector {
		wide = append(wide, float64(x))
	}
	return wide
}

func (c *pythonClient) Get(ctx context.Context, collection string, l client.Lookup) (*client.GetReply, error) {
	reply := new(client.GetReply)
	return reply, c.call(ctx, "get", collection, map[string]any{"ids": l.IDs, "after": l.After.Offsets}, reply)
}

func (c *pythonClient) Search(ctx context.Context, collection string, q client.Query) (*client.SearchReply, error) {
	reply := new(client.SearchReply)
	return reply, c.call(ctx, "search", collection, map[string]any{"vector": widen(q.Vector), "fields": q.Fields, "after": q.After.Offsets}, reply)
}

func (c *pythonClient) Status(ctx context.Context, collection string, after client.Receipt) (*client.Status, error) {
	reply := new(client.Status)
	return reply, c.call(ctx, "status", collection, map[string]any{"after": after.Offsets}, reply)
}

func (c *pythonClient) close(ctx context.Context, collection string) error {
	return c.call(ctx, "close", collection, map[string]any{}, new(any))
}
