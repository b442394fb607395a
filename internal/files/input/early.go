package input

import (
	"io"
	"time"
)

const (
	// earlyWait is how long to wait for the end of a pipe. A load may wait thrice, for its format, its encoding and
	// its layout, and a row should still be searchable within two seconds.
	earlyWait = 200 * time.Millisecond
	// The wait starts again after each bulkBytes. So a file that comes through cat or zcat is seen whole.
	bulkBytes  = 2 << 20
	earlyChunk = 64 << 10
)

// Early reads what a pipe gives at once. It waits for a first byte, and ends a moment later if the pipe has not.
type Early struct {
	r       io.Reader
	pending chan struct{} // closed when the read in the background has set chunk and err
	store   []byte
	chunk   []byte
	err     error
	started bool // by a first byte
	// waited leaves out the time between reads, or a busy machine would make any pipe seem to pause.
	waited time.Duration
	bulk   int
}

// NewEarly starts to read r, which nothing else may read from now on.
func NewEarly(r io.Reader) *Early { return &Early{r: r, store: make([]byte, earlyChunk)} }

// Read returns no error but io.EOF. Any other comes from Rest.
func (e *Early) Read(p []byte) (int, error) {
	for e.pending != nil || len(e.chunk) == 0 {
		if !e.await() {
			return 0, io.EOF
		}
	}
	n := copy(p, e.chunk)
	e.chunk, e.bulk = e.chunk[n:], e.bulk+n
	if !e.started || e.bulk >= bulkBytes {
		e.started, e.waited, e.bulk = true, 0, 0
	}
	return n, nil
}

// await reports whether one more read ended in time.
func (e *Early) await() bool {
	if e.pending == nil {
		if e.err != nil {
			return false
		}
		done := make(chan struct{})
		e.pending = done
		go func() {
			defer close(done)
			n, err := e.r.Read(e.store)
			e.chunk, e.err = e.store[:n], err
		}()
	}
	var late <-chan time.Time
	if e.started {
		if e.waited >= earlyWait {
			return false
		}
		late = time.After(earlyWait - e.waited)
		defer func(from time.Time) { e.waited += time.Since(from) }(time.Now())
	}
	select {
	case <-e.pending:
		e.pending = nil
		return true
	case <-late:
		return false
	}
}

// Paused reports whether Read ended before the pipe did.
func (e *Early) Paused() bool { return e.pending != nil }

// Resume lets Read go on as it did at first.
func (e *Early) Resume() { e.started = false }

// Rest returns what Read has not, which it waits for as any reader does.
func (e *Early) Rest() io.Reader { return rest{e} }

type rest struct{ *Early }

func (r rest) Read(p []byte) (int, error) {
	if r.pending != nil {
		<-r.pending
		r.pending = nil
	}
	switch {
	case len(r.chunk) > 0:
		n := copy(p, r.chunk)
		r.chunk = r.chunk[n:]
		return n, nil
	case r.err != nil:
		return 0, r.err
	}
	return r.r.Read(p)
}
