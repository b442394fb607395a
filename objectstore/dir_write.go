package objectstore

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/gofrs/flock"
)

const (
	tempFolder = ".tmp"
	lockFile   = ".lock"
	// A temporary file untouched for this long belongs to a dead writer. If
	// the writer was only paused, its write fails and nothing is harmed.
	abandonedAfter = time.Hour
	copyChunk      = 32 << 20 // between looks at the context
)

// write syncs src to a temporary file, has publish give that the key's path,
// and syncs the new name.
func (d dir) write(ctx context.Context, key string, src io.Reader, publish func(temp, path string) error) error {
	temp := filepath.Join(d.root, tempFolder, rand.Text())
	if err := makeFolder(filepath.Dir(temp)); err != nil {
		return err
	}
	defer os.Remove(temp)
	if err := writeFile(ctx, temp, src); err != nil {
		return err
	}

	// The kernel's own time for a file moves in steps of some milliseconds,
	// which is too coarse for fileTag. It has to do where this is not allowed.
	_ = os.Chtimes(temp, time.Time{}, time.Now())

	path := d.path(key)
	err := publish(temp, path)
	// The folder is not there yet. Delete removes empty folders, so it can
	// also vanish again before the file is in it.
	for try := 0; errors.Is(err, fs.ErrNotExist) && try < 100; try++ {
		if err = makeFolder(filepath.Dir(path)); err == nil {
			err = publish(temp, path)
		}
	}
	if err != nil {
		return err
	}
	return syncFolder(filepath.Dir(path))
}

func writeFile(ctx context.Context, path string, src io.Reader) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if small, ok := src.(interface{ Len() int }); ok && small.Len() <= copyChunk {
		_, err = io.Copy(f, src) // one write, with no buffer between
	} else {
		for err == nil {
			if err = ctx.Err(); err == nil {
				_, err = io.CopyN(f, src, copyChunk)
			}
		}
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// makeFolder is os.MkdirAll with each new name synced.
func makeFolder(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(path)
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(parent)
}

func syncFolder(path string) error {
	f, err := os.Open(path)
	if absent(err) {
		return nil // emptied and removed meanwhile
	} else if err != nil {
		return err
	}
	defer f.Close()
	// Some network file systems cannot sync a folder, and do not need to.
	if err := f.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

// locked runs do under the store's one lock, which the kernel releases if the
// process dies. No sync happens under it, so it is held only briefly.
func (d dir) locked(ctx context.Context, do func() error) error {
	lock := flock.New(filepath.Join(d.root, lockFile), flock.SetPermissions(0o666))
	if _, err := lock.TryLockContext(ctx, time.Millisecond); err != nil {
		return err
	}
	return errors.Join(do(), lock.Unlock())
}

// sweep removes what killed writers left behind, as far as it can.
func (d dir) sweep() {
	folder := filepath.Join(d.root, tempFolder)
	entries, _ := os.ReadDir(folder)
	for _, e := range entries {
		if fi, err := e.Info(); err == nil && time.Since(fi.ModTime()) > abandonedAfter {
			_ = os.Remove(filepath.Join(folder, e.Name()))
		}
	}
}
