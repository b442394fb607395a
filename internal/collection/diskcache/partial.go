package diskcache

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/gofrs/flock"
)

// Partial is a file being written. Its writer holds a lock on it, which dies with the process.
type Partial struct {
	*os.File
	lock *flock.Flock
}

// NewPartial returns an empty file in the directory.
func (c *Cache) NewPartial() (*Partial, error) {
	if err := os.MkdirAll(c.Dir, 0o700); err != nil { // a cache may be wiped at any time
		return nil, err
	}
	f, err := os.OpenFile(c.path(strings.ToLower(rand.Text()[:16])+".partial"), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	p := &Partial{f, flock.New(f.Name())}
	if err := p.lock.Lock(); err != nil {
		p.Discard()
		return nil, err
	}
	return p, nil
}

// abandoned reports whether a partial file's writer is dead. An empty one may not be locked yet.
func abandoned(path string, info fs.FileInfo) bool {
	if info.Size() == 0 && time.Since(info.ModTime()) < time.Hour {
		return false
	}
	lock := flock.New(path, flock.SetFlag(os.O_RDONLY))
	locked, err := lock.TryLock()
	return errors.Join(err, lock.Close()) == nil && locked
}

// Keep gives a file its name in the cache. If that fails it is only downloaded again.
func (c *Cache) Keep(p *Partial, o Object) {
	if os.Rename(p.Name(), c.path(o.Name)) == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.record(o)
	}
}

// Discard closes the file, and deletes it unless it was kept.
func (p *Partial) Discard() {
	_ = errors.Join(os.Remove(p.Name()), p.Close(), p.lock.Close())
}
